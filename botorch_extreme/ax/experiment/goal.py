"""What an experiment says about the best design: its objective and its constraints."""

from __future__ import annotations

from dataclasses import replace

from ax.core.experiment import Experiment
from ax.core.parameter import FixedParameter

from botorch_extreme.optimisation.goal import Constraint, Cost
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.formula import quoted


def with_goal(options: StrategyOptions, experiment: Experiment) -> StrategyOptions:
    """Return the options with the experiment's constraints, and by default its objective.

    Ax needs an objective even where no design is sought. So it is not taken if the options ask for
    a fragility curve, by a focus or by limits without a target.
    """
    if not options.inputs.designs:
        return options
    limits, cost = options.limits or {}, options.minimize
    seeks_design = not limits or any(limit.probability for limit in limits.values())
    if cost is None and options.focus is None and seeks_design:
        cost = objective_of(experiment)
    constraints = (*(options.constraints or ()), *constraints_of(experiment, options))
    return replace(options, minimize=cost, constraints=constraints or None)


def objective_of(experiment: Experiment) -> Cost | None:
    """Return an experiment's objective as a cost, or None unless it has just one."""
    config = experiment.optimization_config
    if config is None or config.is_moo_problem:
        return None
    objective = config.objective
    names = {signature: name for name, signature in objective.metric_name_to_signature.items()}
    terms = [
        ("" if weight == -1 else f"{-float(weight)!r} * ") + quoted(names.get(key, key))
        for key, weight in objective.metric_weights  # Ax maximises their sum
    ]
    return Cost.read("The objective", " + ".join(terms))


def constraints_of(experiment: Experiment, options: StrategyOptions) -> list[Constraint]:
    """Return the parameter constraints that are on design variables alone."""
    parameters, designs, found = experiment.search_space.parameters, options.inputs.designs, []
    for constraint in experiment.search_space.parameter_constraints:
        weights = constraint.constraint_dict
        terms = {name: quoted(name) for name in weights if name in designs}
        for name in weights:
            if isinstance(parameter := parameters[name], FixedParameter):
                terms[name] = f"({parameter.value!r})"
        if len(terms) == len(weights):
            left = " + ".join(f"{float(weights[name])!r} * {text}" for name, text in terms.items())
            found.append(Constraint.read(f"{left} <= {float(constraint.bound)!r}"))
    return found


def check_outcome_constraints(options: StrategyOptions, experiment: Experiment) -> None:
    """Refuse to seek a design under an outcome constraint that has no target probability."""
    config = experiment.optimization_config
    if config is None or options.minimize is None:
        return
    for constraint in config.outcome_constraints:
        name = constraint.metric_names[0]
        if not set(constraint.metric_names) <= {*(options.limits or ()), *options.needed_outputs}:
            side = "upper" if constraint.op.name == "LEQ" else "lower"
            raise ValueError(
                f"The outcome constraint {constraint.expression!r} does not say how often it may "
                f"fail. Give the strategy limits={{{name!r}: Limit({side}={constraint.bound:g}, "
                "probability=1e-4)}, with your own target."
            )
