"""Matches a user's search space to the input distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from ax.core.experiment import Experiment
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)
from torch import Tensor

from botorch_extreme.core.fidelities import FIDELITY, ONE_FIDELITY, Fidelities
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.optimisation.goal import Constraint
from botorch_extreme.search.domain import Domain

NEGLIGIBLE = 1e-6
"""The probability that a parameter's range may leave out, on each side of its input."""


class ExperimentDomain(Domain):
    """The input values that an experiment allows. A conflict with the inputs is refused.

    Args:
        experiment: Its search space is read.
        inputs: The input distribution.
        held: The `fixed_parameters` of the request.
        fidelities: The strategy's fidelities.
        constraints: The strategy's own inequalities among the design variables.

    Attributes:
        level: The level of the fidelity that the request fixes, or None.
    """

    def __init__(
        self,
        experiment: Experiment,
        inputs: InputDistribution,
        held: Mapping[str, Any],
        fidelities: Fidelities = ONE_FIDELITY,
        constraints: Sequence[Constraint] | None = None,
    ) -> None:
        self._fidelities, self._fidelity = fidelities, fidelity_parameter(experiment, fidelities)
        self._parameters = experiment.search_space.parameters
        linear = experiment.search_space.parameter_constraints
        check_inputs_present(experiment, inputs)
        for name, value in held.items():
            _check_held(self._parameters.get(name), name, value)
        self._others = {
            name: _constant(parameter, held, inputs)
            for name, parameter in self._parameters.items()
            if name not in (*inputs.names, self._fidelity)
            and not isinstance(parameter, DerivedParameter)
        }
        check_others_constant(experiment, inputs, self._others, self._fidelity)
        for constraint in linear:
            if self._fidelity in constraint.constraint_dict:
                raise ValueError(f"The constraint {constraint} is on the fidelity. Remove it.")
            if constraint.is_equality and set(constraint.constraint_dict) & set(inputs.names):
                raise ValueError(
                    f"The equality {constraint} ties inputs together. Leave one of "
                    f"{list(constraint.constraint_dict)} out of the inputs, as a derived parameter."
                )
        super().__init__(inputs, constraints)
        needed = inputs.quantiles([NEGLIGIBLE, 1 - NEGLIGIBLE]).T.tolist()
        ranges = [
            (0.0, len(inputs.labels[name]) - 1.0)
            if name in inputs.labels
            else _range(self._parameters[name], needed[j], support, self.slack[j])
            for j, (name, support) in enumerate(zip(inputs.names, inputs.levels, strict=True))
        ]
        self.low, self.high = torch.tensor(ranges, dtype=torch.double).T
        for constraint in linear:
            weights = constraint.constraint_dict
            rest = sum(w * self._others[key] for key, w in weights.items() if key in self._others)
            row = self.low.new_tensor([weights.get(name, 0.0) for name in inputs.names])
            self.inequalities.append((row, constraint.bound - rest))
        self.fixed = {
            j: inputs.position(name, held[name])
            for j, name in enumerate(inputs.names)
            if name in held
        }
        self.level = fidelities.level(held[self._fidelity]) if self._fidelity in held else None

    def parameterization(self, x: Tensor, level: int) -> dict[str, Any]:
        """Return the value of every parameter at the `d` inputs `x`, in the experiment's order."""
        values = dict(self._others)
        if name := self._fidelity:
            values[name] = self._parameters[name].cast(self._fidelities.names[level])
        for name, value in zip(self.inputs.names, x.clamp(self.low, self.high), strict=True):
            parameter = self._parameters[name]
            if name in self.inputs.labels:
                values[name] = self.inputs.labels[name][round(float(value))]
            elif isinstance(parameter, ChoiceParameter):
                values[name] = parameter.values[int((_choices(parameter) - value).abs().argmin())]
            else:
                values[name] = parameter.cast(float(value))
        return {
            name: parameter.compute(values)
            if isinstance(parameter, DerivedParameter)
            else values[name]
            for name, parameter in self._parameters.items()
        }


def fidelity_parameter(experiment: Experiment, fidelities: Fidelities) -> str:
    """Return the name of the parameter that takes the `fidelities`, or "" if there is only one."""
    if not fidelities:
        return ""
    parameters = experiment.search_space.parameters
    found = [each for each in parameters.values() if each.is_fidelity]
    found = found or [each for name, each in parameters.items() if name == FIDELITY]
    if len(found) != 1:
        raise ValueError(
            f"With fidelities, the experiment needs one fidelity parameter, and it has "
            f"{len(found)}. Give it one with is_fidelity=True and target_value="
            f"{fidelities.finest!r}, or a choice called {FIDELITY!r}."
        )
    (parameter,) = found
    for name in fidelities.names:
        text = parameter.parameter_type == ParameterType.STRING
        if isinstance(name, str) != text or not (
            parameter.cast(name) == name and parameter.validate(parameter.cast(name))
        ):
            raise ValueError(
                f"The fidelity {name!r} is not a value of {parameter}. Make them agree."
            )
    if parameter.is_fidelity and parameter.target_value != fidelities.finest:
        raise ValueError(
            f"The target value of {parameter.name!r} is {parameter.target_value!r}, but the "
            f"most expensive fidelity is {fidelities.finest!r}. Make them agree."
        )
    return parameter.name


def check_inputs_present(experiment: Experiment, inputs: InputDistribution) -> None:
    """Refuse an experiment in which some input does not vary, or is of another kind."""
    parameters = experiment.search_space.parameters
    for name in inputs.names:
        if name not in parameters:
            raise ValueError(
                f"The input {name!r} is not a parameter of the experiment, which has "
                f"{list(parameters)}. Add it, or use `inputs.ax_parameters()`."
            )
        parameter = parameters[name]
        if not isinstance(parameter, RangeParameter | ChoiceParameter):
            raise ValueError(
                f"{name!r} is an input, but the experiment has it as a "
                f"{type(parameter).__name__}. Give it a range, or leave it out of the inputs."
            )
        labels = inputs.labels.get(name, ())
        if parameter.parameter_type == ParameterType.STRING and not labels:
            raise ValueError(
                f"The parameter {name!r} is text, but its input is a number. Give that as a "
                "Categorical, or as a Design of names."
            )
        if labels and set(getattr(parameter, "values", ())) != set(labels):
            raise ValueError(
                f"The input {name!r} takes the names {list(labels)}, but its parameter does not "
                "take just those. Use `inputs.ax_parameters()`."
            )
    for name, parameter in parameters.items():
        if parameter.is_hierarchical:
            raise ValueError(f"Other parameters depend on {name!r}, which is not supported.")


def check_others_constant(
    experiment: Experiment, inputs: InputDistribution, wanted: Mapping[str, Any], fidelity: str
) -> None:
    """Refuse a parameter that is not an input and has varied, or is about to."""
    for name, parameter in experiment.search_space.parameters.items():
        is_set = isinstance(parameter, FixedParameter | DerivedParameter)
        if is_set or name in (*inputs.names, fidelity):
            continue
        trials = [each for each in experiment.trials.values() if each.status.expecting_data]
        values = {arm.parameters.get(name) for trial in trials for arm in trial.arms}
        if len(values := (values | {wanted.get(name)}) - {None}) > 1:
            raise ValueError(
                f"The parameter {name!r} is not an input, so it must be the same in every trial, "
                f"but it takes the values {sorted(values, key=str)[:5]}. Give it a distribution, "
                "or use one experiment for each value."
            )


def _check_held(parameter: Parameter | None, name: str, value: Any) -> None:
    if parameter is None or isinstance(parameter, DerivedParameter):
        raise ValueError(f"fixed_parameters names {name!r}, which is not a parameter to be set.")
    if not parameter.validate(value):
        raise ValueError(f"fixed_parameters sets {name!r} to {value!r}, outside {parameter}.")


def _constant(parameter: Parameter, held: Mapping[str, Any], inputs: InputDistribution) -> Any:
    """Return the value of a parameter that is not an input."""
    if isinstance(parameter, FixedParameter):
        return parameter.value
    if parameter.name not in held and parameter.is_fidelity:
        raise ValueError(
            f"{parameter.name!r} is a fidelity parameter. Give the strategy the cost at each value "
            f"that it may take, as in fidelities={{..., {parameter.target_value!r}: 1.0}}."
        )
    if parameter.name not in held:
        raise ValueError(
            f"The parameter {parameter.name!r} has no distribution: the inputs are {inputs.names}. "
            "Add it to them, as a Design if it is to be chosen, or give it a single value."
        )
    return parameter.cast(held[parameter.name])


def _choices(parameter: ChoiceParameter) -> Tensor:
    return torch.tensor(parameter.values, dtype=torch.double)


def _range(
    parameter: Any, needed: list[float], support: Tensor | None, slack: Tensor
) -> tuple[float, float]:
    """Return the ends of an input's parameter, having checked that it can take the input."""
    name = parameter.name
    choices = _choices(parameter) if isinstance(parameter, ChoiceParameter) else None
    whole = parameter.parameter_type == ParameterType.INT
    if support is None and (whole or choices is not None):
        raise ValueError(
            f"The input {name!r} is continuous, but its parameter takes separate values only. "
            "Make the parameter a float range, or give the input a discrete distribution."
        )
    if choices is None:
        low, high = float(parameter.lower), float(parameter.upper)
    else:
        low, high = float(choices.min()), float(choices.max())
    if low > needed[0] + slack or high < needed[1] - slack:
        raise ValueError(
            f"The parameter {name!r} ranges from {low:g} to {high:g}, but its input reaches from "
            f"{needed[0]:g} to {needed[1]:g} with probability above {NEGLIGIBLE:g}. Widen the "
            "parameter, or give the input the same `bounds`."
        )
    if support is not None and (whole or choices is not None):
        support = support[(support >= low) & (support <= high)]
        misses = support - support.round() if choices is None else support[:, None] - choices
        missing = support[misses.abs().reshape(len(support), -1).amin(dim=1) > slack]
        if len(missing):
            raise ValueError(
                f"The input {name!r} can be {missing[0]:g}, but its parameter cannot. "
                "Use `inputs.ax_parameters()`."
            )
    return low, high
