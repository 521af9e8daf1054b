"""The strategy's options. Each is declared, defaulted, checked and described here alone."""

# ruff: noqa: RUF009  (`_option` returns a dataclass field)

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from numbers import Real
from typing import Any

from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance

from botorch_extreme import acquisition
from botorch_extreme.core.arguments import did_you_mean, one_of, whole_number
from botorch_extreme.core.fidelities import ONE_FIDELITY, Fidelities
from botorch_extreme.core.focus import Focus, check_focus, encode_focus
from botorch_extreme.core.ranges import ANY, Range, check_range, encode_range
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.normal_space import are_many
from botorch_extreme.inputs.storage import decode_array, encode_array
from botorch_extreme.models import ExtremeGP, StochasticGP, check_size
from botorch_extreme.models.extreme_gp import GuidedGP, QuickGP
from botorch_extreme.models.runs import OUTPUT_TRANSFORMS
from botorch_extreme.optimisation.designs import DesignSpace
from botorch_extreme.optimisation.goal import Constraint, Cost, Goal, check_goal, read_constraints
from botorch_extreme.planning.classes import (
    Absent,
    name_of,
    present,
    read_criterion,
    read_surrogate,
)
from botorch_extreme.quantities.formula import CONSTANTS
from botorch_extreme.quantities.limits import SYSTEM, Bound, Limit, read_limits
from botorch_extreme.quantities.quantity import Quantity, check_named_inputs, read_quantities
from botorch_extreme.runs import derived
from botorch_extreme.runs.details import details_of
from botorch_extreme.runs.gradients import read_gradients, with_gradients
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.surrogates import BuiltinSurrogate, UserSurrogate, by_tenths
from botorch_extreme.runs.table import RunTable
from botorch_extreme.search.candidates import Candidates

_CRITERION_OPTIONS = ("core_criterion", "criterion")
_USUAL_CRITERIA = (acquisition.qPdfL2, acquisition.qLogPdfL1, acquisition.qExceedanceError)
# A release that lacks one of these options refuses its key, so that is stored only if it is used.
_LATER_OPTIONS = (
    *("range", "exact", "surrogate", "quantities", "limits"),
    *("minimize", "constraints", "gradients"),
)
MOST_SLOPES = 30  # that the first stage is sized for: with more, the models find those that matter
_LEAST_INITIAL_RUNS = 4
_MOST_DESIGNS = 4  # a coarse fidelity's first stage is at most so many times that of the target


def default_initial_runs(inputs: InputDistribution) -> int:
    """Return the number of results that the first stage collects, unless told otherwise.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> bx.ax.default_initial_runs(inputs)
        4
    """
    return max(_LEAST_INITIAL_RUNS, _slopes(inputs) + 1)


def _slopes(inputs: InputDistribution) -> int:
    """Return the number of slopes in a plane: one for a number, and one less than its names."""
    names = sum(len(labels) - 2 for labels in inputs.labels.values())
    return min(inputs.dim, MOST_SLOPES) + names


def _focus(_: str, value: Any) -> Any:
    if isinstance(value, Mapping) and not any(
        isinstance(each, Real | str) for each in value.values()
    ):
        return {name: check_focus(each) for name, each in value.items()} or None
    return check_focus(value)


def _range(_: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: check_range(each) for name, each in value.items()} or None
    return check_range(value)


def _names(name: str, value: Any) -> tuple[str, ...] | None:
    names = [value] if isinstance(value, str) else list(value)
    if not all(isinstance(each, str) for each in names):
        raise TypeError(f"{name} must be a list of names, not {value!r}.")
    return tuple(dict.fromkeys(names)) or None


def _option(default: Any, check: Callable[[str, Any], Any] | None, description: str) -> Any:
    return field(default=default, metadata={"check": check, "description": description})


@dataclass(frozen=True, eq=False)
class StrategyOptions:
    """The inputs, and how their runs are chosen. Build one with `checked`."""

    inputs: InputDistribution
    _: KW_ONLY
    seed: int = _option(
        None,
        partial(whole_number, least=0),
        "Fixes the choice of runs. By default one is drawn, and saved with the study.",
    )
    outputs: tuple[str, ...] | None = _option(
        None, _names, "The outputs for which runs are chosen. By default, all that have results."
    )
    quantities: dict[str, Quantity] | None = _option(
        None,
        read_quantities,
        "[Formulas or functions](quantities.md) of the outputs and the inputs, by name: "
        '`{"worst": "max(drift)"}`. Runs are chosen for them, and not for the outputs they use.',
    )
    limits: dict[str, Limit] | None = _option(
        None,
        read_limits,
        "A [`Limit`](reliability.md) for any output, quantity or formula: "
        '`{"worst": Limit(upper=2, probability=1e-3)}`. Unless there is a `focus`, the runs go to '
        "the limits that matter.",
    )
    minimize: Cost | None = _option(
        None,
        Cost.read,
        "The cost of a [design](design.md): a formula or a function of the design variables and of "
        'outputs\' means, or a quantile, `{"load": Quantile(sf=1e-4)}`. The runs then seek the '
        "cheapest design that meets the limits. In an Ax loop it defaults to the objective.",
    )
    constraints: tuple[Constraint, ...] | None = _option(
        None,
        read_constraints,
        'Inequalities among the design variables, which designs and runs obey: `["b <= 2 * h"]`.',
    )
    focus: Focus | dict[str, Focus | None] | None = _option(
        None,
        _focus,
        "The range of the output to spend the runs on: `(3, inf)` is a tail, and `(0, 0)` a "
        "threshold. `Quantile(sf=1e-4)`, or `{ sf = 1e-4 }` in a study file, follows the current "
        "estimate of that quantile. It applies to each of `outputs`, unless it is a dict with "
        "one for each name. By default, the whole distribution.",
    )
    range: Range | dict[str, Range] | None = _option(
        None,
        _range,
        "The values that are [physically possible](answer.md#the-range), such as `(0, inf)`. A "
        "result outside it fails its run, and no quantile or band leaves it. It applies to each "
        "output, unless it is a dict with one for each name.",
    )
    stochastic: bool = _option(
        False,
        partial(one_of, choices=(True, False)),
        "Whether the simulator has [a scatter of its own](stochastic.md), which the answer then "
        "includes. Both criteria then default to `qExceedanceError`, and a point may be run again.",
    )
    exact: bool = _option(
        False,
        partial(one_of, choices=(True, False)),
        "Whether the results hold [no noise](answer.md#noise), so that the model must pass through "
        "them. It is the same as a standard error of 0 for each result that states none.",
    )
    gradients: dict[str, str] | None = _option(
        None,
        read_gradients,
        "For an output, the result that holds [its derivatives](many-inputs.md#gradients) by the "
        'inputs: `{"stress": "dstress"}`.',
    )
    fidelities: Fidelities = _option(
        ONE_FIDELITY,
        Fidelities.read,
        "For a simulator with [coarse and fine runs](fidelities.md), what a run costs at each "
        'fidelity, in the units of the budget: `{"coarse": 0.1, "fine": 1.0}`. The answer is for '
        "the most expensive one.",
    )
    candidates: Candidates | None = _option(
        None,
        None,  # reading them needs the inputs
        "The only cases that may be run, each once: a DataFrame, a file, or an array with a column "
        "for each input. Other columns are ignored, and so are cases outside the inputs' bounds.",
    )
    initial_runs: int = _option(
        None,
        whole_number,
        "The results that the first stage collects. By default `max(4, d + 1)` for `d` inputs, or "
        "`10 + 2 d` for a stochastic simulator, where `d` counts at most 30. With `gradients`, 4.",
    )
    core_runs: int = _option(
        8, partial(whole_number, least=0), "The results that the second stage adds."
    )
    design: str = _option(
        "sobol",
        partial(one_of, choices=("sobol", "lhs")),
        'The first stage: Sobol points, which are random ones with over 12 inputs, or `"lhs"` for '
        "a Latin hypercube.",
    )
    core_criterion: type = _option(
        acquisition.qPdfL2,
        read_criterion,
        "The second stage's criterion, for the core of the density: one of this package's or "
        "BoTorch's `qNegIntegratedPosteriorVariance`, as a class or by name, or your own subclass "
        "of `DistributionCriterion`.",
    )
    criterion: type = _option(
        acquisition.qLogPdfL1, read_criterion, "The last stage's criterion, for the tails."
    )
    scout: bool = _option(
        True,
        partial(one_of, choices=(True, False)),
        "Whether some runs go to unsampled regions of the inputs, in case the model has missed an "
        "extreme, and one beside an earlier run, to test for jitter. It applies only in a stage "
        "whose criterion is `qLogPdfL1`, `qAsymptoticLogPdf` or `qExceedanceError`.",
    )
    refit_every: int = _option(
        1,
        whole_number,
        "The results between fits of the hyperparameters. In between, a run is added at O(n²). "
        "For a stochastic simulator or more than 12 inputs, 1 means after each further tenth of "
        "the results.",
    )
    variance: str = _option(
        "auto",
        partial(one_of, choices=("auto", "fantasy", "closed_form")),
        'How a criterion finds the variance after a run. `"fantasy"` goes through the model\'s '
        "`condition_on_observations`, as the paper defines it. It chooses the same runs, "
        "more slowly.",
    )
    output_transform: str = _option(
        "auto",
        partial(one_of, choices=OUTPUT_TRANSFORMS),
        'The scale on which the output is modelled: selected from the runs, `"log"` for an output '
        'that is always positive, or `"none"`.',
    )
    surrogate: Any = _option(
        None,
        read_surrogate,
        "[Your own model](botorch.md#your-own-model-in-a-study), in place of ours: a class of "
        "exact GP such as `SingleTaskGP`, or its name, or a function from `train_X` and `train_Y` "
        "to a fitted BoTorch model.",
    )

    @classmethod
    def checked(
        cls, inputs: InputDistribution, given: Mapping[str, Any], others: Sequence[str] = ()
    ) -> StrategyOptions:
        """Check a user's options and fill in the defaults, for which None stands too.

        Args:
            inputs: The input distribution.
            given: The options, by name.
            others: The caller's own arguments, to suggest for a misspelt name.
        """
        check_inputs(inputs)
        values: dict[str, Any] = {"seed": secrets.randbits(31)}
        for name, value in given.items():
            if name not in OPTIONS:
                hint = did_you_mean(name, [n for n in (*OPTIONS, *others) if n != name], "options")
                raise TypeError(f"There is no option {name!r}. {hint}")
            if value is not None:
                check = OPTIONS[name].metadata["check"]
                values[name] = check(name, value) if check else Candidates.read(value, inputs)
        defaults: dict[str, Any] = {"initial_runs": default_initial_runs(inputs)}
        if values.get("stochastic"):
            defaults = dict.fromkeys(_CRITERION_OPTIONS, acquisition.qExceedanceError)
            defaults["initial_runs"] = 10 + 2 * _slopes(inputs)
        elif values.get("gradients"):
            defaults["initial_runs"] = _LEAST_INITIAL_RUNS
        options = cls(inputs, **defaults | values)
        check_size(options.initial_runs, inputs.dim)
        options._check_quantities()
        options.check_goal()
        if options.outputs:
            options.check_names([*options.outputs, *(options.quantities or ())])
        options._check_combination()
        return options

    def _check_quantities(self) -> None:
        quantities = self.quantities or {}
        for name in derived.in_order(quantities):
            if name in (*self.inputs.names, *self.inputs.arrays, *self.inputs.constants):
                raise ValueError(f"The quantity {name!r} has the name of an input. Rename it.")
            check_named_inputs(f"The quantity {name!r}", quantities[name], self.inputs.labels)
            if name in (self.outputs or ()):
                raise ValueError(
                    f"{name!r} is a quantity, so runs are chosen for it in any case. In `outputs`, "
                    "name only what the simulator returns."
                )

    def check_goal(self) -> None:
        """Refuse a cost or constraints that do not suit the inputs and the limits."""
        for constraint in self.constraints or ():
            constraint.check(self.inputs)
        if self.constraints:
            DesignSpace(self.inputs, self.constraints)  # refuses those that no design meets
        if self.minimize is not None:
            check_goal(self.inputs, self.minimize, self.limits or {})

    def goal(self, runs: RunTable) -> Goal | None:
        """Return what a design should minimise and meet, given a table that they have prepared."""
        if self.minimize is None:
            return None
        limits, constraints = self.limits or {}, self.constraints or ()
        return Goal.of(self.inputs, self.minimize, limits, runs.bounds, constraints)

    def _check_combination(self) -> None:
        """Refuse options that contradict each other."""
        stochastic, several = f"stochastic={self.stochastic}", bool(self.fidelities)
        is_own_model = self.surrogate is not None
        clashes = [
            ("exact=True", stochastic, self.exact and self.stochastic),
            ("variance='fantasy'", stochastic, self.variance == "fantasy" and self.stochastic),
            ("variance='fantasy'", "fidelities", self.variance == "fantasy" and several),
            ("output_transform", "surrogate", self.output_transform != "auto" and is_own_model),
            ("gradients", stochastic, bool(self.gradients) and self.stochastic),
            ("gradients", "surrogate", bool(self.gradients) and is_own_model),
            ("focus", "minimize", self.focus is not None and self.minimize is not None),
        ]
        for option in _CRITERION_OPTIONS:
            if not isinstance(kind := getattr(self, option), Absent):
                given = f"{option}={kind.__name__}"
                needs_scatter = getattr(kind, "stochastic", False)
                clashes += [
                    (given, stochastic, needs_scatter and not self.stochastic),
                    (given, stochastic, self.stochastic and not hasattr(kind, "stochastic")),
                    (given, "minimize", self.minimize is not None and kind not in _USUAL_CRITERIA),
                    (given, "fidelities", several and not getattr(kind, "takes_fidelities", False)),
                ]
        for first, second, clash in clashes:
            if clash:
                raise ValueError(f"{first} does not go with {second}. Leave one of them out.")
        names = {*self.inputs.names, *self.inputs.constants, *(self.outputs or ())}
        for name in names.intersection(self.fidelities.columns):
            raise ValueError(f"With fidelities, no input or output may be called {name!r}.")

    def check_names(self, outputs: Sequence[str], *, only: str | None = None) -> None:
        """Refuse an option that is given by output, and names one that there is not."""
        for option in [only] if only else ["focus", "range"]:
            if isinstance(by_output := getattr(self, option), dict):
                for name in set(by_output) - set(outputs):
                    raise ValueError(
                        f"{option} names {name!r}, which is no output. "
                        f"{did_you_mean(name, outputs, 'outputs')}"
                    )

    @property
    def needed_outputs(self) -> list[str]:
        """The outputs that the other options use, as far as their names tell."""
        quantities = self.quantities or {}
        names = [name for each in quantities.values() for name in each.names or ()]
        for name in self.limits or ():
            try:
                names += Quantity.read(name).names or ()
            except ValueError:  # it is a name with spaces in it
                names.append(name)
        names += [name for pair in (self.gradients or {}).items() for name in pair]
        names += self.minimize.outputs(self.inputs) if self.minimize else []
        known = {*quantities, *self.inputs.names, *self.inputs.constants, *CONSTANTS, SYSTEM}
        return [name for name in dict.fromkeys(names) if name not in known]

    @property
    def design_sizes(self) -> list[int]:
        """The runs of the first stage at each level. A coarse one gets half the target's cost."""
        costs = self.fidelities.costs
        multiples = (min(max(costs[-1] / cost / 2, 1), _MOST_DESIGNS) for cost in costs)
        return [round(self.initial_runs * multiple) for multiple in multiples]

    def new_surrogate(self) -> QuantitySurrogate:
        """Return what fits the models, with nothing remembered."""
        kinds = (self.criterion, self.core_criterion)
        # The scatters of parts may depend on each other, and BoTorch's criterion needs one GP.
        is_whole = self.stochastic or qNegIntegratedPosteriorVariance in kinds
        if self.surrogate is not None:
            own = UserSurrogate(present(self.surrogate), self.inputs, self.fidelities)
            return QuantitySurrogate(self.inputs, own, own, None if is_whole else own)

        def fitter(kind: type, transform: str) -> BuiltinSurrogate:
            build = partial(self._model, kind, transform)
            return BuiltinSurrogate(build, self.fidelities, self._runs_to_fit)

        outputs, others = fitter(ExtremeGP, self.output_transform), fitter(ExtremeGP, "auto")
        quick = None if is_whole else fitter(QuickGP, "auto")
        return QuantitySurrogate(self.inputs, outputs, others, quick)

    def _model(self, kind: type, transform: str, runs: RunTable, output: str, coarse: Any) -> Any:
        X, y, sem = runs.observations(output)
        shared: dict[str, Any] = {"inputs": self.inputs, "output_transform": transform}
        if self.stochastic:  # a stated variance is part of the scatter
            return StochasticGP(X, y[:, None], coarse=coarse, **shared)
        details = details_of(runs, output, self.inputs)
        kind = GuidedGP if "vectors" in details else kind
        return kind(X, y[:, None], sem[:, None] ** 2, coarse=coarse, **shared, **details)

    def _runs_to_fit(self, count: int) -> int:
        # One run changes little if it is noisy, or if there are many inputs.
        if (self.stochastic or are_many(self.inputs.dim)) and self.refit_every == 1:
            return by_tenths(count)
        return count - max(count - self.initial_runs, 0) % self.refit_every

    def prepared(self, runs: RunTable, labels: Sequence[str], **how: str) -> RunTable:
        """Return a table as the models get it. The other arguments are those of `screened`."""
        runs = with_gradients(runs, self.gradients or {}, self.inputs)
        runs = runs.screened({name: self.range_of(name) for name in runs.names}, labels, **how)
        if runs.names:
            quantities = self.quantities or {}
            for name in derived.in_order(quantities):
                runs = derived.with_quantity(runs, name, quantities[name], self.inputs)
                runs = runs.screened({name: self.range_of(name)}, labels, **how)
            runs = derived.with_limits(runs, self.limits or {}, self.inputs)
            if goal := self.goal(runs):
                runs = derived.steered_by_goal(runs, goal.columns, self.inputs)
            else:
                runs = derived.steered(runs, quantities, self.focus, self.inputs)
        return runs.exact() if self.exact else runs

    def focus_of(self, output: str, bounds: Sequence[Bound] = ()) -> Focus | None:
        """Return the focus that applies to one column. Without any, it is that of its `bounds`."""
        if self.focus is not None:
            return self.focus.get(output) if isinstance(self.focus, dict) else self.focus
        values = [bound.value for bound in bounds if bound.column == output]
        values = [0.0] if output == derived.MARGIN else values
        return (min(values), max(values)) if values else None

    def range_of(self, output: str) -> Range:
        """Return the range that applies to one output. A quantity has one only by its name."""
        if isinstance(self.range, dict):
            return self.range.get(output, ANY)
        return ANY if output in (self.quantities or ()) else self.range or ANY

    def encode(self) -> dict[str, Any]:
        """Return the options as plain JSON values, for a journal or a saved Ax client."""

        def by_output(value: Any, encode: Callable[[Any], Any]) -> Any:
            if isinstance(value, dict):
                return {name: encode(each) for name, each in value.items()}
            return value and encode(value)

        stored = {name: getattr(self, name) for name in OPTIONS} | {
            "outputs": self.outputs and list(self.outputs),
            "quantities": by_output(self.quantities, Quantity.encode),
            "limits": by_output(self.limits, Limit.encode),
            "minimize": self.minimize and self.minimize.encode(),
            "constraints": [each.text for each in self.constraints or ()],
            "focus": by_output(self.focus, encode_focus),
            "range": by_output(self.range, encode_range),
            "stochastic": bool(self.stochastic),
            "exact": bool(self.exact),
            "fidelities": self.fidelities.encode(),
            "candidates": self.candidates and encode_array(self.candidates.rows),
            "core_criterion": name_of(self.core_criterion),
            "criterion": name_of(self.criterion),
            "scout": bool(self.scout),
            "surrogate": self.surrogate and name_of(self.surrogate),
        }
        return {
            name: value for name, value in stored.items() if value or name not in _LATER_OPTIONS
        }

    @classmethod
    def decode(cls, inputs: InputDistribution, stored: Mapping[str, Any]) -> StrategyOptions:
        """Rebuild what `encode` stored. An option that is absent takes its default."""
        table = stored.get("candidates")
        return cls.checked(inputs, {**stored, "candidates": table and decode_array(table)})


OPTIONS = {each.name: each for each in fields(StrategyOptions) if each.metadata}
