"""Carry the inputs' distribution through a model. Each result is computed once, when needed."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.axis import END_FLOOR, Axis, log_ratio
from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.ranges import ANY, Range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.crashes import CrashRegion
from botorch_extreme.models.draws import posterior_draws
from botorch_extreme.models.latent import LatentGP, LatentMoments
from botorch_extreme.models.views.base import LeaveOneOut, OutputView
from botorch_extreme.output import calibration
from botorch_extreme.output.bands import Bands, BlindSpots
from botorch_extreme.output.calibration import Forecasts, Surprise
from botorch_extreme.output.exploration import HiddenExtremes, relevance_of
from botorch_extreme.output.integration import Quadrature, integrate

_DEEPEST = 1e-10  # the rarest quantile at which the integration aims
DRAWS = 200
_RESOLVED = 0.2  # the greatest relative standard error of a probability that counts as resolved
_BAND_POINTS = 2**14
_LEAST_SURPRISE = 0.2  # of the output's standard deviation
_OTHER_MODEL = 2.0  # the least inflation of a model that cannot be refitted


class Propagation:
    """The numerical work behind an `OutputDistribution`.

    Args:
        view: One output of a model.
        inputs: The distribution of the inputs.
        columns: For each of the model's inputs, its column in `inputs`.
        seed: Fixes the integration points and the draws.
        crashes: Where the simulator crashes, if any run failed.
        ends: The output's range.

    Attributes:
        warnings: What is known to be doubtful about the runs themselves.
    """

    def __init__(
        self,
        view: OutputView,
        inputs: InputDistribution,
        columns: list[int],
        seed: int,
        crashes: CrashRegion | None,
        ends: Range = ANY,
    ) -> None:
        self.view, self.inputs, self._columns, self._seed = view, inputs, columns, seed
        self.crashes, self.ends = crashes, ends
        self.warnings: list[str] = []
        # More inputs make the integration noisier, so the density's bins are wider.
        self._step = min(0.05 + 0.05 * self.domain.dim, 0.25) if inputs.rows is None else 0.2

    @cached_property
    def domain(self) -> InputDistribution:
        """What is integrated over: the inputs, and perhaps further columns."""
        return self.inputs

    def for_model(self, X: Tensor) -> Tensor:
        """Put `n x d` inputs in the model's column order, dtype and device."""
        return X[:, [*self._columns, *range(self.inputs.dim, X.shape[1])]].to(self.view.noise)

    def from_model(self, X: Tensor) -> Tensor:
        """The inverse of `for_model`, for `... x d` inputs."""
        return X[..., np.argsort(self._columns)].cpu().double()

    @torch.no_grad()
    def predict(self, X: Tensor, view: LatentGP | None = None) -> np.ndarray:
        """The `n` predictions at `n x d` inputs."""
        return as_array((view or self.view).predict(self.for_model(X)))

    @cached_property
    def quadrature(self) -> Quadrature:
        """The integration points, with the predictions there."""
        return integrate(self.predict, self.domain, self._own_seed())

    def _own_seed(self) -> int:
        """A seed that differs between studies, so that they do not all share one integration error.

        It does not depend on the order or the unit of the results.
        """
        results = self.left_out.observed if self.left_out else np.zeros(1)
        shape = np.sort(results - results.min()) / (np.ptp(results) or 1)
        entropy = [self._seed, *(997 * shape).round().astype(int)]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    @cached_property
    def values(self) -> np.ndarray:
        """The output at each integration point."""
        return self.quadrature.values

    @cached_property
    def unbounded(self) -> WeightedSample:
        """The distribution of the prediction, which knows nothing of the output's range."""
        return WeightedSample(self.values, self.quadrature.weights, self._step)

    @cached_property
    def answer(self) -> WeightedSample:
        """The distribution of the prediction, held within the range."""
        return self.unbounded.clipped(*self.ends)

    @cached_property
    def replicates(self) -> list[WeightedSample]:
        """The unbounded distribution, from each independent part of the points."""
        parts = self.quadrature.replicates
        return [WeightedSample(self.values[part], weights, self._step) for part, weights in parts]

    @cached_property
    def least_probability(self) -> float:
        """The least probability that the integration resolves in both tails."""
        if self.inputs.rows is not None:
            return float(getattr(self.inputs, "depth", 10 / len(self.quadrature.weights)))
        least_probability, answer = 0.1, self.unbounded
        for p in (10.0**-k for k in range(2, round(-np.log10(max(self.inputs.cut, _DEEPEST))) + 1)):
            low, high = answer.ppf(p), answer.isf(p)
            tails = np.array([[part.cdf(low), part.sf(high)] for part in self.replicates])
            error = tails.std(0, ddof=1) / np.sqrt(len(tails))
            # A tail that ends on a plateau has its quantile exactly, whatever its probability.
            exact = [low == answer.ppf(0), high == answer.isf(0)] & self._ends_repeat()
            if not ((error <= _RESOLVED * np.maximum(tails.mean(0), p)) | exact).all():
                break
            least_probability = p
        return least_probability

    def _ends_repeat(self) -> np.ndarray:
        values = self.values
        return np.array([(values == end).sum() > 1 for end in (values.min(), values.max())])

    @cached_property
    def _subset(self) -> tuple[Tensor, np.ndarray]:
        """Fewer points, for all that needs the model's variance."""
        q = self.quadrature
        if self.inputs.rows is None:
            part, mass = q.replicates[0]
            return q.X[part], mass / mass.sum()
        if len(q.X) <= _BAND_POINTS:
            return q.X, q.weights
        X, weights = self.domain.integration_points(_BAND_POINTS, seed=self._seed)
        return X, weights.numpy()

    @cached_property
    def envelope(self) -> tuple[WeightedSample, WeightedSample]:
        """The distributions of the lower and upper bounds, on the points of the answer."""
        with torch.no_grad():
            chunks = self.view.chunked_moments(self.for_model(self.quadrature.X))
            pairs = [self._bounds(moments) for moments in chunks]
        lower, upper = (
            WeightedSample(as_array(torch.cat(side)), self.quadrature.weights, self._step)
            for side in zip(*pairs, strict=True)
        )
        return lower.clipped(*self.ends), upper.clipped(*self.ends)

    def _bounds(self, moments: LatentMoments) -> tuple[Tensor, Tensor]:
        """The bounds, with samples of the hyperparameters matched by one Gaussian."""
        variance = moments.variance.clamp_min(0).mean(0) + moments.mean.var(0, correction=0)
        return self.view.bounds(moments.mean.mean(0), variance.sqrt())

    @torch.no_grad()
    def _moments(self) -> LatentMoments:
        return self.view.joined_moments(self.for_model(self._subset[0]))

    def draws(self, count: int, moments: LatentMoments | None = None) -> list[WeightedSample]:
        """The distributions of `count` joint posterior draws."""
        X, weights = self._subset
        values = self.predict(X)
        rarity = np.minimum(self.unbounded.cdf(values), self.unbounded.sf(values))
        with torch.no_grad():
            importance = np.sqrt(weights / (rarity + 1e-6))
            drawn = posterior_draws(
                self.view, moments or self._moments(), importance, count, self._seed
            )
        return [WeightedSample(draw, weights, 2 * self._step) for draw in drawn]

    @cached_property
    def left_out(self) -> LeaveOneOut | None:
        """Leave-one-out predictions, if the model can give them."""
        with torch.no_grad():
            return self.view.leave_one_out()

    @cached_property
    def _forecasts(self) -> Forecasts | None:
        return None if self.view.surrogate is None else calibration.forecast(self.view.surrogate)

    @cached_property
    def inflation(self) -> float:
        """How many times too small the model's standard deviations are taken to be."""
        if self._forecasts:
            return self._forecasts.inflation()
        # Another model cannot be refitted, and its leave-one-out errors can only count against it.
        errors = self.left_out.errors if self.left_out else np.zeros(0)
        return _OTHER_MODEL * calibration.inflation(errors, np.ones_like(errors), _OTHER_MODEL)

    @cached_property
    def surprises(self) -> list[Surprise]:
        """The runs that the model did not expect, and that no other run explains yet."""
        if not (self.view.surrogate and self._forecasts and self.left_out):
            return []
        least = _LEAST_SURPRISE * self.answer.std()
        return calibration.surprises(
            self.view.surrogate, self._forecasts, self.left_out.predicted, self.inflation, least
        )

    @cached_property
    def hidden_extremes(self) -> HiddenExtremes | None:
        """The extremes that no run would have noticed, if the model's runs are known."""
        if self.view.surrogate is None:
            return None
        relevance = relevance_of(lambda X: torch.from_numpy(self.predict(X)), self.inputs)
        return HiddenExtremes(self.inputs, self.from_model(self.view.surrogate.train_X), relevance)

    @cached_property
    def blind_spots(self) -> BlindSpots:
        """What the answer could be if the model is wrong where it cannot see."""
        X, weights = self._subset
        return BlindSpots(self.view, self.for_model(X), weights, 2 * self._step)

    @cached_property
    def bands(self) -> Bands:
        """The parts of the error of any statistic."""
        X, weights = self._subset
        past = self._forecasts and self._forecasts.earlier

        def answer_of(gp: LatentGP) -> WeightedSample:
            return WeightedSample(self.predict(X, gp), weights, 2 * self._step)

        earlier = [answer_of(past.average)] if past else []
        moments, blind = self._moments(), self.blind_spots
        alternatives = [blind.peak(surprise) for surprise in self.surprises]
        alternatives += blind.crash_region(self.crashes) if self.crashes else []
        if (model := self.view.surrogate) and model.output_transform != "auto":
            # A fixed transform may not suit: a logarithm is singular where the output nears 0.
            alternatives.append(answer_of(model.with_free_transform().average))
        if self.left_out:
            std = self.inflation * as_array(moments.std.mean(0))
            alternatives += blind.beyond(self.left_out.observed, std)
        return self._bands(blind.reference, self.draws(DRAWS, moments), earlier, alternatives)

    def _bands(self, reference: WeightedSample, *samples: list[WeightedSample]) -> Bands:
        draws, earlier, alternatives = samples
        return Bands(
            self.unbounded,
            self.replicates,
            self.quadrature.share,
            reference,
            draws,
            earlier,
            alternatives,
            self.inflation,
            self.ends,
            self.left_out.observed if self.left_out else np.zeros(0),
        )

    @torch.no_grad()
    def distance(self, focus: Focus | None) -> float:
        """The mean of |log f+ - log f-| / 2 over the density or the focus, before `inflation`."""
        X, weights = self.inputs.integration_points(_BAND_POINTS, seed=self._seed)
        moments = self.view.joined_moments(self.for_model(X))
        centre = self.view.to_output(moments.mean.mean(0))
        weights, bounds = weights.to(centre), self._bounds(moments)
        if centre.min() == centre.max():
            return float("inf")
        focus = as_range(focus, WeightedSample(as_array(centre), as_array(weights)).at_scores)
        axis = Axis(centre, *bounds, weights, focus)
        lower, upper = (axis.density(bound, weights) for bound in bounds)
        gaps = [axis.integrate(log_ratio(lower, upper).abs()) / axis.extent(centre, weights)]
        for threshold in filter(math.isfinite, focus or ()):
            # Counted, not smoothed: a threshold may lie among values that share one bin.
            above = torch.stack([bound > threshold for bound in bounds]).to(weights)
            rare = above if (centre > threshold).to(weights) @ weights < 0.5 else 1 - above
            gaps.append(log_ratio(rare[0] @ weights, rare[1] @ weights, END_FLOOR).abs())
        return float(max(gaps)) / 2
