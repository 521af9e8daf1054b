"""The answer: the distribution of a simulator's output."""

from __future__ import annotations

import copy
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from numpy.typing import ArrayLike
from plotly.graph_objects import Figure
from torch import Tensor

from botorch_extreme.core.arguments import floats, one_of, probabilities, return_probability
from botorch_extreme.core.focus import Focus, FocusLike, check_focus
from botorch_extreme.core.ranges import RangeLike, check_range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics import alternatives
from botorch_extreme.diagnostics.base import ENOUGH_RUNS
from botorch_extreme.diagnostics.fit import unexplained
from botorch_extreme.diagnostics.tails import reach, unsupported
from botorch_extreme.inputs import InputDistribution, Moved
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.given import across_designs, aligned, given, is_random
from botorch_extreme.inputs.independent import check_known
from botorch_extreme.inputs.records.checks import too_short, warnings_of
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.base import FittedModel
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.outputs import Objective, selected
from botorch_extreme.output.check import ModelCheck, ReliabilityWarning, check_model
from botorch_extreme.output.fragility import STATISTICS, FragilityCurve, usual_values
from botorch_extreme.output.governing import Origin, governing
from botorch_extreme.output.maximum import MaximumDistribution
from botorch_extreme.output.plots import plot_distribution
from botorch_extreme.output.sensitivity import sensitivity
from botorch_extreme.propagation.bands import SOURCES, check_band
from botorch_extreme.propagation.distance import distance
from botorch_extreme.propagation.intervals import (
    is_possible,
    log_density_band,
    probability_band,
    quantile_band,
)
from botorch_extreme.propagation.likeliest import likeliest
from botorch_extreme.propagation.propagation import DRAWS, Background, Propagation
from botorch_extreme.propagation.storms import by_storm
from botorch_extreme.runs.crashes import CrashRegion

_NEAR_CUT, _DEEP_CUT = 1e-7, 1e-14  # events this rare need the inputs to be cut further out
_DESIGNS = 6  # across which the distance is taken
_CURVE_THINNING = 8  # each point of a fragility curve has so many times fewer integration points


class OutputDistribution:
    """The distribution of a model's prediction, when its inputs follow `inputs`.

    It reads like a frozen SciPy distribution, on scalars or arrays, in physical units. For a
    `StochasticGP` it is the distribution of one run's result, scatter included. For any other model
    of a noisy simulator, it is that of the mean response.

    A `ReliabilityWarning` marks a probability past `least_probability`, a model that does not
    explain its runs, and an uncertain quantile far beyond every run.

    With design variables there is a distribution for each design: see `given` and `fragility`.

    Args:
        model: A fitted BoTorch Gaussian process, or a `StochasticGP`, that takes physical inputs.
        inputs: The distribution of those inputs, in the model's column order.
        output: Which of several outputs, counted from 0.
        objective: In place of that, one of BoTorch's Monte Carlo objectives, which makes any one
            quantity of them, or of the array of a `HigherOrderGP` or a `LatentKroneckerGP`.
        name: What plots call the output.
        seed: Fixes the integration points and the posterior draws.
        failed: The `f x d` inputs of runs that crashed, for one of this package's surrogates. The
            bands and the check then allow for a region that could not be seen.
        range: The least and the greatest output that are physically possible. No quantile or band
            leaves them.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(20, seed=0)
        >>> model = bx.ExtremeGP(X, X.sum(1, keepdim=True), inputs=inputs)
        >>> load = bx.OutputDistribution(model, inputs)
        >>> print(f"{load.isf(1e-3):.1f} against {stats.norm.isf(1e-3, scale=2**0.5):.1f}")
        4.4 against 4.4
    """

    def __init__(
        self,
        model: Model,
        inputs: InputDistribution,
        *,
        output: int | None = None,
        objective: Objective | None = None,
        name: str = "output",
        seed: int = 0,
        failed: Tensor | None = None,
        range: RangeLike = None,
    ) -> None:
        check_inputs(inputs)
        first = model.models[0] if isinstance(model, ModelList) else model
        known = first.inputs if isinstance(first, FittedModel) else inputs
        found = selected(model, Space(known), objective=objective)
        if output not in np.arange(len(found)).tolist() and (output is not None or len(found) > 1):
            raise ValueError(
                f"The model has {len(found)} outputs. Choose one with output=, from 0 to "
                f"{len(found) - 1}, or give an objective."
            )
        response, crashes = found[output or 0], None
        if failed is not None and len(failed):
            if response.runs is None or failed.shape[1:] != (known.dim,):
                raise ValueError(
                    f"failed needs an ExtremeGP or a StochasticGP, and a column for each of "
                    f"{known.names}."
                )
            crashes = CrashRegion(response.runs, failed, known)
        background = Background(response.runs, crashes, check_range(range))
        self._begin(model, response, name, seed, background)
        self._set_inputs(inputs)

    def _begin(
        self, model: Model, response: Response, name: str, seed: int, background: Background
    ) -> None:
        self.model, self.name, self._seed = model, name, seed
        self._response, self._background, self._ends = response, background, background.ends
        self._origin: Origin | None = None

    def _set_inputs(self, inputs: InputDistribution, thinning: int = 1) -> None:
        self.inputs = inputs = aligned(inputs, self._response.space.inputs)
        self._propagation = Propagation(
            self._response, inputs, self._seed, self._background, alternatives, thinning
        )
        self._deep: OutputDistribution | None = None

    def __repr__(self) -> str:
        return f"OutputDistribution({self.name!r}, inputs={self.inputs.names})"

    @property
    def least_probability(self) -> float:
        """The least probability that the integration, or a table of inputs, resolves."""
        return self._propagation.least_probability

    depth = least_probability
    """Another name for `least_probability`."""

    def pdf(self, y: ArrayLike) -> Any:
        """The density at `y`. A plateau is left out of it, and shows as a step in `cdf`."""
        return np.exp(self.logpdf(y))

    def logpdf(self, y: ArrayLike) -> Any:
        """The logarithm of the density at `y`."""
        y, answer = floats("y", y), self._answer()
        for quantile, sign in ((answer.ppf, -1), (answer.isf, 1)):
            edge, inside = quantile([0, min(100 * self.least_probability, 0.5)])
            sharp = abs(edge - inside) <= 0.01 * answer.std()  # past it, 0 is the density
            if not sharp and (is_possible(y, self._ends) & (sign * (y - edge) > 0)).any():
                self._warn_unresolved()
        return answer.logpdf(y)

    def cdf(self, y: ArrayLike) -> Any:
        """The probability of an output of at most `y`."""
        return self._probability(floats("y", y), "lower")

    def sf(self, y: ArrayLike) -> Any:
        """The probability of an output above `y`."""
        return self._probability(floats("y", y), "upper")

    def ppf(self, p: ArrayLike) -> Any:
        """The quantile that the output stays below with probability `p`."""
        p, answer = probabilities(p), self._answer()
        self._review(lower=p, upper=1 - p)
        return answer.ppf(p)

    def isf(self, p: ArrayLike) -> Any:
        """The quantile that the output exceeds with probability `p`."""
        p, answer = probabilities(p), self._answer()
        self._review(upper=p, lower=1 - p)
        return answer.isf(p)

    def mean(self) -> float:
        """The mean of the output."""
        return self._answer().mean()

    def std(self) -> float:
        """The standard deviation of the output."""
        return self._answer().std()

    def return_level(
        self, years: ArrayLike, *, rate: float | None = None, by: str = "event"
    ) -> Any:
        """The quantile that is exceeded on average once in so many years: `isf(1 / (years rate))`.

        Args:
            years: The return period.
            rate: The number of events a year. By default that of the inputs, if they have one.
            by: With "event", every event counts by itself. With "storm", the events of one storm
                count as one, which gives a lower level. That needs a record that has storms.
        """
        p = self._return_probability(years, rate, by)
        return self._reaching(p.min(initial=1)).isf(p)

    def maximum(self, n: float) -> MaximumDistribution:
        """The distribution of the largest output in `n` events, which are taken as independent."""
        if isinstance(n, bool) or not isinstance(n, Real) or not 1 <= float(n) < np.inf:
            raise ValueError(f"n must be a number of events, 1 or more, not {n!r}.")
        event = self._reaching(0.01 / n)
        return MaximumDistribution(event, event._propagation, float(n))

    def _return_probability(
        self, years: ArrayLike | None, rate: float | None, by: str
    ) -> np.ndarray:
        p = return_probability(years, getattr(self.inputs, "rate", None) if rate is None else rate)
        if one_of("by", by, ("event", "storm")) == "event":
            return p
        check_chosen(self.name, self.inputs)
        return by_storm(self._propagation, p)

    def _reaching(self, probability: float) -> OutputDistribution:
        """This distribution, with its inputs cut far enough out not to bias such a rare event."""
        if probability >= _NEAR_CUT or self.inputs.rows is not None:
            return self
        if self._deep is None:
            inputs = self.inputs.with_cut(min(_DEEP_CUT, self.inputs.cut))
            self._deep = self if inputs is self.inputs else self.under(inputs)
        return self._deep

    def band(
        self,
        statistic: str,
        at: ArrayLike | None = None,
        *,
        level: float = 0.95,
        rate: float | None = None,
        by: str = "event",
        source: str | None = None,
    ) -> tuple[Any, Any]:
        """A confidence band, which includes the error of integration and of uncertain inputs.

        Args:
            statistic: "sf", "cdf", "isf", "ppf", "pdf", "logpdf", "mean", "std" or
                "return_level".
            at: What that method takes. Not for "mean" and "std".
            level: The confidence: the probability that the band holds the truth, at each point.
            rate: For "return_level" alone.
            by: Likewise.
            source: For a part of the band: "runs" for what more runs would cure, or "data" for
                what only more data on the inputs would. The two add in quadrature.

        Returns:
            The lower and upper ends, each shaped like `at`. Past `least_probability`, a
            probability's band starts at 0 and a quantile's is open on its outer side.
        """
        check_band(statistic, at, level, ("return_level",))
        if statistic == "return_level":
            p = self._return_probability(at, rate, by)
            return self._reaching(p.min(initial=1)).band("isf", p, level=level, source=source)
        if rate is not None or by != "event":
            option = "by" if rate is None else "rate"
            raise ValueError(f"{option} goes with 'return_level', not with {statistic!r}.")
        self._answer()
        bands = self._propagation.bands
        bands = bands if source is None else bands.by_source[one_of("source", source, SOURCES)]
        if at is None:
            low, high = bands.of(lambda s: np.array(getattr(s, statistic)()), level)
            least, most = (0, np.inf) if statistic == "std" else self._ends
            return float(low.clip(least)), float(high.clip(max=most))
        if statistic in ("isf", "ppf"):
            low, high = quantile_band(self._propagation, bands, statistic, probabilities(at), level)
        elif statistic in ("sf", "cdf"):
            low, high = probability_band(
                self._propagation, bands, statistic, floats("at", at), level
            )
        else:
            low, high = log_density_band(self._propagation, bands, floats("at", at), level)
            low, high = (np.exp(low), np.exp(high)) if statistic == "pdf" else (low, high)
        return low[()], high[()]

    def density_band(self, y: ArrayLike, *, draws: int = DRAWS) -> tuple[Any, Any]:
        """The paper's band: the least and greatest density at `y` over posterior draws."""
        if draws < 2:
            raise ValueError(f"A band needs at least 2 draws, not {draws}.")
        check_chosen(self.name, self.inputs)
        densities = [draw.clipped(*self._ends).pdf(y) for draw in self._propagation.draws(draws)]
        return np.min(densities, axis=0), np.max(densities, axis=0)

    def envelope(self) -> tuple[WeightedSample, WeightedSample]:
        """The distributions of m - 1.96 s and m + 1.96 s. They are no confidence band."""
        check_chosen(self.name, self.inputs)
        return self._propagation.envelope

    def distance(self, focus: FocusLike = None) -> float:
        """The paper's distance between f+ and f-, as a typical relative error of the density.

        It is the mean of |log f+ - log f-| / 2 over the range where the standardised density is
        above e^-14, so 0.05 reads as about 5%. With a `focus`, it is the greater of that mean
        over the focus and the relative error of the probability past each of its finite ends.
        It is scaled up, as the bands are, for a model that tends to be too sure of itself.

        For a stochastic simulator, it is the like measure of tail probabilities, from their bands.
        With design variables, it is the greatest at several designs that span their range.
        """
        return self._response.calibration.inflation * uninflated_distance(self, check_focus(focus))

    def check(self) -> ModelCheck:
        """Leave-one-out errors, and warnings that say what is wrong, where, and what to do."""
        if self._response.left_out is None:
            raise TypeError(
                "Leave-one-out errors need an exact Gaussian process. For this model, use "
                "botorch.cross_validation."
            )
        return check_model(self._propagation, self._response.left_out)

    def predict(self, X: ArrayLike | Tensor | pd.DataFrame) -> np.ndarray:
        """The `n` median outputs at `n x d` inputs, or at a DataFrame's rows."""
        names = self.inputs.names
        if isinstance(X, pd.DataFrame):
            if missing := [name for name in names if name not in X.columns]:
                raise ValueError(f"The table lacks the inputs {missing}. It has {list(X.columns)}.")
            X = (
                self.inputs.positions(X[names].to_dict("records"))
                if self.inputs.labels
                else X[names]
            )
        points = X if isinstance(X, Tensor) else torch.tensor(np.array(X, dtype=float, order="C"))
        if points.ndim != 2 or points.shape[1] != len(names):
            raise ValueError(
                f"X must be n x {len(names)}, with a column for each of {names}, "
                f"but its shape is {tuple(points.shape)}."
            )
        if not points.isfinite().all():
            row = int((~points.isfinite()).nonzero()[0, 0])
            raise ValueError(f"Row {row} of X is not finite. Fill it in or leave it out.")
        return self._propagation.predict(points).clip(*self._ends) if len(points) else np.empty(0)

    def under(self, other_inputs: InputDistribution) -> OutputDistribution:
        """The distribution under other inputs of the same names, from the same runs.

        An input that was random may now be a constant.
        """
        check_inputs(other_inputs)
        other = copy.copy(self)
        other._set_inputs(other_inputs)
        return other

    def what_if(
        self, *, scale: Mapping[str, float] | None = None, shift: Mapping[str, float] | None = None
    ) -> OutputDistribution:
        """The distribution with some inputs scaled, and then shifted, from the same runs.

        `scale={"height": 1.1}` makes every height 10% higher. The other inputs do not follow.
        """
        return self.under(Moved(self.inputs, scale=scale, shift=shift))

    def given(self, /, **values: Any) -> OutputDistribution:
        """The distribution once some inputs have these values, from the same runs.

        A design variable is given as it is chosen, and keeps any scatter as built. A random input
        may be given too, and those that depend on it then follow.
        """
        return self.under(given(self.inputs, values)) if values else self

    def fragility(
        self,
        statistic: str,
        at: float,
        *,
        over: str | None = None,
        values: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> FragilityCurve:
        """A probability or a quantile as a curve over one input, with its band at each point.

        Args:
            statistic: "sf", "cdf", "isf" or "ppf".
            at: What that method takes: a threshold, or a probability.
            over: The input. By default the only design variable. Any others must be `given`.
            values: Its values. By default 15 that span its range, or all that it takes.
            level: The band's confidence.
        """
        check_band(one_of("statistic", statistic, STATISTICS), at, level)
        at, designs = float(floats("at", at).item()), list(self.inputs.designs)
        if over is None and len(designs) != 1:
            raise ValueError(f"Name the curve's input, as in over={self.inputs.names[0]!r}.")
        name = designs[0] if over is None else over
        check_known("over", [name], self.inputs.names)
        places, rows = usual_values(self.inputs, name) if values is None else list(values), []
        with reliability_warnings() as raised:
            for place in places:
                point = copy.copy(self)
                point._set_inputs(given(self.inputs, {name: place}), _CURVE_THINNING)
                band = point.band(statistic, at, level=level)
                rows.append([getattr(point._propagation.answer, statistic)(at), *band])
        for message in dict.fromkeys(raised):
            warn(message)
        index = pd.Index(places, name=name)
        table = pd.DataFrame(rows, index, ["estimate", "low", "high"], dtype=float)
        return FragilityCurve(self.name, statistic, at, table)

    def likeliest_input(self, level: float) -> dict[str, Any]:
        """The input of highest density whose output reaches `level`, away from the median.

        For a stochastic simulator, the density is that of the inputs and the scatter together.
        """
        propagation, answer = self._propagation, self._answer()
        sign = 1 if level >= answer.ppf(0.5) else -1
        reaching = sign * (propagation.values - level) >= 0
        if not reaching.any():
            raise ValueError(
                f"No input is predicted to reach {level:g}. Choose a threshold between "
                f"{answer.ppf(0):g} and {answer.isf(0):g}."
            )

        # The answer for a stochastic simulator is moved from its likeliest model's.
        nearest = abs(propagation.values - level).argmin()
        own = level + propagation.quadrature.values[nearest] - propagation.values[nearest]

        def margin(X: Tensor) -> Tensor:
            return (
                sign
                * (self._response.predict(propagation.for_model(X)) - own)
                / (answer.std() or 1)
            )

        point = likeliest(margin, propagation.domain, propagation.quadrature.X[reaching])[
            : self.inputs.dim
        ]
        return self.inputs.named(point)

    def sensitivity(self, probability: float = 1e-3) -> pd.DataFrame:
        """How much each input matters, as shares from 0 to 1. They have no bands.

        Args:
            probability: That of each tail, or `least_probability` if that is more.

        Returns:
            A row for each input, and "(scatter)" for a stochastic simulator. `first` and `total`
            are Sobol indices: the share of the variance that the input explains alone, and with its
            interactions. `lower_tail` and `upper_tail` are its part in reaching that tail.
        """
        self._answer()
        least = min(max(float(probabilities(probability)), self.least_probability), 0.5)
        return sensitivity(self._propagation, least)

    def governing(self, probability: float = 1e-3) -> pd.DataFrame:
        """Which part of a quantity governs in each tail, as shares of that tail's probability.

        Under a maximum or a minimum, the part that attains it governs. Otherwise it is the part
        whose departure from its usual value moves the quantity most. The shares have no bands.

        Args:
            probability: That of each tail, or `least_probability` if that is more.

        Returns:
            A row for each part, with the columns `lower_tail` and `upper_tail`. Of a long vector,
            a row stands for a group of entries that move together.
        """
        self._answer()
        least = min(max(float(probabilities(probability)), self.least_probability), 0.5)
        return governing(self._propagation, self._origin, self.name, least)

    def plot(self) -> Figure:
        """A plotly figure of the density and the exceedance, on log axes, with bands."""
        return plot_distribution(self)

    def _answer(self) -> WeightedSample:
        check_chosen(self.name, self.inputs)
        left_out = self._response.left_out
        if left_out and (message := unexplained(left_out, gravely=True)):
            warn(message)
        for message in self._background.warnings:
            warn(message)
        for record in self.inputs.fitted_records:
            for message in warnings_of(record):
                warn(message)
        return self._propagation.answer

    def _probability(self, y: np.ndarray, tail: str) -> Any:
        answer = self._answer()
        p = answer.sf(y) if tail == "upper" else answer.cdf(y)
        possible = is_possible(y, self._ends)
        self._review(**{tail: np.asarray(p)[possible]})
        least = min(
            self.least_probability, 0.5 * self._propagation.quadrature.weights.min() + 1e-300
        )
        return np.where(possible & (p == 0), least, p)[()]

    def _review(self, **tails: np.ndarray) -> None:
        """Warn if any of these probabilities is unresolved, or rests on no run."""
        left_out, answer = self._response.left_out, self._propagation.answer
        for tail, p in tails.items():
            least = float(np.min(p, initial=1))
            for record in self.inputs.fitted_records:
                for message in too_short(record, max(least, self.least_probability)):
                    warn(message)
            if least < self.least_probability * (1 - 1e-6):
                self._warn_unresolved()
            elif left_out and len(left_out.observed) >= ENOUGH_RUNS:
                upper = tail == "upper"
                if reach(self._propagation, tail)[1] > max(0.01, 30 * least):
                    low, high = (s.isf(least) if upper else s.ppf(least) for s in self.envelope())
                    if high - low > answer.std():
                        warn(unsupported(self._propagation, tail))

    def _warn_unresolved(self) -> None:
        warn(
            f"This lies past the depth that can be resolved: `least_probability` is "
            f"{self.least_probability:.2g}. Read the answer only as 'rarer than that'."
        )


def check_chosen(name: str, inputs: InputDistribution) -> None:
    """Refuse to average over design variables, as if they were random."""
    if inputs.designs:
        example = ", ".join(f"{each}=..." for each in inputs.designs)
        raise ValueError(
            f"The distribution of {name} depends on the design. Choose one with "
            f"`.given({example})`, or ask for a `.fragility` curve."
        )


def uninflated_distance(distribution: OutputDistribution, focus: Focus | None) -> float:
    """Return an answer's `distance` before its model's inflation, which takes three refits."""
    inputs, cases = distribution.inputs, [distribution]
    if inputs.designs and (is_random(inputs) or propagation_of(distribution).space.has_noise):
        cases = [distribution.under(each) for each in across_designs(inputs, _DESIGNS, 0)]
    return max(distance(propagation_of(each), focus) for each in cases)


def distribution_of(origin: Origin) -> OutputDistribution:
    """Return the distribution of one column of a table of runs."""
    runs, output, inputs = origin.runs, origin.column, origin.options.inputs
    model = origin.surrogate.model(runs, output)
    response = origin.surrogate.response(model, runs)
    response.is_history = runs.is_history
    X, crashes = runs.observations(output)[0], CrashRegion.of(runs, inputs)
    distribution = OutputDistribution.__new__(OutputDistribution)
    background = Background(X, crashes, origin.ends, runs.warnings.get(output, []))
    distribution._begin(model, response, output, 0, background)
    distribution._set_inputs(inputs)
    distribution._origin = origin
    return distribution


def origin_of(distribution: OutputDistribution) -> Origin | None:
    """Return the table that a distribution was fitted to. One built from a model has none."""
    return distribution._origin


def propagation_of(distribution: OutputDistribution) -> Propagation:
    """Return the numerical work behind a distribution, for the stopping rule."""
    return distribution._propagation


@contextmanager
def reliability_warnings() -> Iterator[list[str]]:
    """Gather reliability warnings into a list, which is full on exit. Others pass on."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Warning | str, category: type[Warning], *rest: Any, **kw: Any) -> None:
            if issubclass(category, ReliabilityWarning):
                messages.append(str(message))
            else:
                show(message, category, *rest, **kw)

        warnings.simplefilter("always", ReliabilityWarning)
        warnings.showwarning = gather
        yield messages


def warn(message: str) -> None:
    """Issue a warning that points at the caller's own line."""
    package, frame, depth = os.path.dirname(os.path.dirname(__file__)), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=depth)
