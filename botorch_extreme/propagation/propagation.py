"""Carries the inputs' distribution through a response. Each result is computed when needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.ranges import ANY, Range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.normal_space import are_many
from botorch_extreme.inputs.records.serial import correlation_time, rank_scores
from botorch_extreme.integration.adaptive import Quadrature, integrate
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import Response
from botorch_extreme.propagation.bands import SCORES, Bands
from botorch_extreme.propagation.plausible import PlausibleAnswers
from botorch_extreme.runs.crashes import CrashRegion

DRAWS = 200
BAND_POINTS = 2**14
_ENVELOPE_PARTS = 4  # of the replicates: bounds cost several times as much as predictions
_DEEPEST = 1e-10  # the rarest quantile at which the integration aims
_RESOLVED = 0.2  # the greatest relative standard error of a probability that counts as resolved


@dataclass(frozen=True)
class Background:
    """What is known about an output beside its model.

    Attributes:
        runs: The `n x d` inputs of its completed runs, if they are known.
        crashes: Where the simulator crashes, if any run has failed.
        ends: The output's range.
        warnings: What is suspect about the results themselves.
    """

    runs: Tensor | None = None
    crashes: CrashRegion | None = None
    ends: Range = ANY
    warnings: list[str] = field(default_factory=list)


def _for_model(response: Response, columns: list[int], points: Tensor) -> Tensor:
    """Return `n` integration points in the model's column order, dtype and device."""
    return points[:, [*columns, *range(len(columns), points.shape[1])]].to(response.like)


@torch.no_grad()
def _predict(response: Response, columns: list[int], points: Tensor) -> np.ndarray:
    """Return the `n` predictions at `n` integration points."""
    return as_array(response.predict(_for_model(response, columns, points)))


class Propagation:
    """The numerical work behind an `OutputDistribution`.

    Args:
        response: One output of a model.
        inputs: The distribution of the inputs. It has the model's names, in any order.
        seed: Fixes the integration points and the draws.
        background: What else is known about the output.
        alternatives: Gives the answers that would hold if the model were wrong where it cannot see.
            They are on the `band_points`, and widen the bands.
        thinning: How many times fewer integration points than usual to use.
    """

    def __init__(
        self,
        response: Response,
        inputs: InputDistribution,
        seed: int,
        background: Background,
        alternatives: Callable[[Propagation], Sequence[WeightedSample]],
        thinning: int = 1,
    ) -> None:
        self.response, self.inputs, self.seed = response, inputs, seed
        self.background, self._alternatives = background, alternatives
        self._thinning = thinning
        self.space = replace(response.space, inputs=inputs)
        self.domain, self.ends = self.space.domain, background.ends
        self._columns = [inputs.names.index(name) for name in response.space.inputs.names]
        # Bound methods would put this large object in a reference cycle, through `plausible`.
        self.for_model = partial(_for_model, response, self._columns)
        self.predict = partial(_predict, response, self._columns)
        # More inputs make the integration noisier, so the density's bins are wider.
        self._step = min(0.05 + 0.05 * self.domain.dim, 0.25) if inputs.rows is None else 0.2

    def from_model(self, X: Tensor) -> Tensor:
        """Invert `for_model`, for `... x d` inputs."""
        return X[..., np.argsort(self._columns)].cpu().double()

    @cached_property
    def observed(self) -> np.ndarray:
        """The results of the runs. Empty if the model does not give them."""
        left_out = self.response.left_out
        return left_out.observed if left_out else np.zeros(0)

    @cached_property
    def quadrature(self) -> Quadrature:
        """The integration points, with the predictions there."""
        # The seed differs between studies, so that they do not all share one integration error.
        # It does not depend on the order or the unit of the results.
        results = self.observed if len(self.observed) else np.zeros(1)
        shape = np.sort(results - results.min()) / (np.ptp(results) or 1)
        entropy = [self.seed, *(997 * shape).round().astype(int)]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        return integrate(self.predict, self.space, seed, self._thinning)

    @cached_property
    def _to_median(self) -> tuple[np.ndarray, np.ndarray]:
        """Quantiles of the prediction, and how far from each its median over the draws is."""
        own = self.reference.at_scores(SCORES)
        if not self.response.is_mixture:
            return own, self._to_output(self._with_unresolved) - own
        return own, np.median([draw.at_scores(SCORES) for draw in self._draws], axis=0) - own

    @property
    def _has_unresolved(self) -> bool:
        return are_many(self.inputs.dim) and not self.response.is_mixture

    def _to_output(self, latent: np.ndarray) -> np.ndarray:
        return as_array(self.response.to_output(torch.from_numpy(latent).to(self.latent_mean)))

    @cached_property
    @torch.no_grad()
    def _with_unresolved(self) -> np.ndarray:
        """The latent quantiles at `SCORES`, with the detail that the prediction lacks.

        Among many inputs every point is far from every run. So the model's typical error is like a
        noise, without which both tails would be too short.
        """
        lower, upper = self.response.latent_interval(self.band_points)
        std = float(self.sample_of(upper - lower).ppf(0.5)) / (2 * Z95)
        return self.sample_of(self.latent_mean).blurred(std, SCORES)

    def _moved(self, y: np.ndarray, quantiles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Shift predictions as some quantiles are shifted. Those on a plateau stay there."""
        return np.where(np.isin(y, self.response.plateaus), y, y + np.interp(y, quantiles, shifts))

    def _recentre(self, y: np.ndarray) -> np.ndarray:
        """Move predictions to the median over a mixture's models, or by the detail they lack."""
        is_moved = self.response.is_mixture or self._has_unresolved
        return self._moved(y, *self._to_median) if is_moved else y

    def _recentred(self, sample: WeightedSample) -> WeightedSample:
        """Move a variation of the answer likewise."""
        if self._has_unresolved:  # each is moved by its own quantiles, so that it keeps its gap
            own = sample.at_scores(SCORES)
            return sample.mapped(lambda y: self._moved(y, own, self._to_median[1]))
        return sample.mapped(self._recentre) if self.response.is_mixture else sample

    @cached_property
    @torch.no_grad()
    def values(self) -> np.ndarray:
        """The output at each integration point."""
        if self._has_unresolved and self.response.plateaus:  # the detail lifts some points off them
            latent = as_array(self.response.latent_mean(self.for_model(self.quadrature.X)))
            own = self.sample_of(self.latent_mean).at_scores(SCORES)
            return self._to_output(latent + np.interp(latent, own, self._with_unresolved - own))
        return self._recentre(self.quadrature.values)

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
        least_probability, answer, values = 0.1, self.unbounded, self.values
        ends_repeat = np.array([(values == end).sum() > 1 for end in (values.min(), values.max())])
        for p in (10.0**-k for k in range(2, round(-np.log10(max(self.inputs.cut, _DEEPEST))) + 1)):
            low, high = answer.ppf(p), answer.isf(p)
            tails = np.array([[part.cdf(low), part.sf(high)] for part in self.replicates])
            error = tails.std(0, ddof=1) / np.sqrt(len(tails))
            # A tail that ends on a plateau has its quantile exactly, whatever its probability.
            exact = [low == answer.ppf(0), high == answer.isf(0)] & ends_repeat
            if not ((error <= _RESOLVED * np.maximum(tails.mean(0), p)) | exact).all():
                break
            least_probability = p
        return least_probability

    @cached_property
    @torch.no_grad()
    def envelope(self) -> tuple[WeightedSample, WeightedSample]:
        """The distributions of the lower and upper bounds, on some of the answer's points."""
        quadrature, rows = self.quadrature, np.arange(len(self.quadrature.X))
        if self.inputs.rows is None:
            rows = np.concatenate([part for part, _ in quadrature.replicates[:_ENVELOPE_PARTS]])
        latent = self.response.latent_interval(self.for_model(quadrature.X[rows]))
        lower, upper = (
            WeightedSample(side, quadrature.weights[rows], self._step).clipped(*self.ends)
            for side in as_array(self.response.to_output(latent))
        )
        return lower, upper

    # The bands need many variations of the answer, so they use fewer points.

    @cached_property
    def _subset(self) -> tuple[Tensor, np.ndarray]:
        quadrature = self.quadrature
        if self.inputs.rows is None:
            part, mass = quadrature.replicates[0]
            return quadrature.X[part], mass / mass.sum()
        if len(quadrature.X) <= BAND_POINTS:
            return quadrature.X, quadrature.weights
        X, weights = self.domain.integration_points(BAND_POINTS, seed=self.seed)
        return X, weights.numpy()

    @cached_property
    def band_points(self) -> Tensor:
        """The `N` integration points of the bands, as the model takes them."""
        return self.for_model(self._subset[0])

    @property
    def band_weights(self) -> np.ndarray:
        """Their `N` probabilities."""
        return self._subset[1]

    def sample_of(self, values: Tensor | np.ndarray) -> WeightedSample:
        """Return the distribution of `N` values, one for each of the `band_points`."""
        return WeightedSample(as_array(values), self.band_weights, 2 * self._step)

    @cached_property
    @torch.no_grad()
    def latent_mean(self) -> Tensor:
        """The `N` predictions at the `band_points`, on the latent scale."""
        return self.response.latent_mean(self.band_points)

    def shifted(self, shift: Tensor | np.ndarray | float) -> WeightedSample:
        """Return the distribution on the `band_points`, with the latent predictions shifted."""
        latent = self.latent_mean + torch.as_tensor(shift, dtype=torch.double).to(self.latent_mean)
        return self.sample_of(self.response.to_output(latent))

    @cached_property
    def reference(self) -> WeightedSample:
        """The distribution on the `band_points`, with no shift."""
        return self.shifted(0.0)

    @torch.no_grad()
    def draws(self, count: int) -> list[WeightedSample]:
        """Return the distributions of `count` joint posterior draws."""
        values = as_array(self.response.to_output(self.latent_mean))
        rarity = np.minimum(self.reference.cdf(values), self.reference.sf(values))
        importance = np.sqrt(self.band_weights / (rarity + 1e-6))
        drawn = self.response.draws(self.band_points, importance, count, self.seed)
        return [self.sample_of(draw) for draw in drawn]

    @cached_property
    def _draws(self) -> list[WeightedSample]:
        # The draws of a mixture also give the estimate itself, so there are more of them.
        return self.draws(2 * DRAWS if self.response.is_mixture else DRAWS)

    def _stormier(self) -> WeightedSample | None:
        """Return the answer moved up by the error of a normal fit to as many independent rows.

        A record that happens to be calm has both a low tail and blocks that differ little, so its
        blocks alone would give too narrow a band just when the estimate is too low.
        """
        if self.inputs.row_blocks is None or self.space.has_noise:
            return None
        share = correlation_time(rank_scores(self.values[:, None])) / len(self.values)
        answer = self.unbounded
        quantiles = answer.at_scores(SCORES)
        slopes = abs(quantiles - answer.at_scores(SCORES - np.where(SCORES < 0, -1, 1)))
        errors = slopes * np.sqrt(share * (1 + SCORES**2 / 2))
        return answer.mapped(lambda y: y + np.interp(y, quantiles, errors))

    @cached_property
    def plausible(self) -> PlausibleAnswers:
        """The distributions under the inputs that might be the true ones."""
        return PlausibleAnswers(self.predict, self.space, self.quadrature, 2 * self._step)

    @cached_property
    @torch.no_grad()
    def bands(self) -> Bands:
        """The parts of the error of any statistic."""
        calibration = self.response.calibration
        past = calibration.earlier
        alternatives = list(map(self._recentred, self._alternatives(self)))
        if self._has_unresolved:  # half the way back, so that the band holds the prediction alone
            own, shift = self._to_median
            alternatives.append(self.reference.mapped(lambda y: self._moved(y, own, shift / 2)))
        return Bands(
            answer=self.unbounded,
            replicates=self.replicates,
            share=self.quadrature.share,
            freedom=self.quadrature.freedom,
            reference=self._recentred(self.reference),
            draws=self._draws if self.response.is_mixture else [*map(self._recentred, self._draws)],
            earlier=self._recentred(self.sample_of(past(self.band_points))) if past else None,
            alternatives=alternatives,
            plausible=list(map(self._recentred, self.plausible.samples)),
            is_table=self.inputs.rows is not None,
            stormier=self._stormier(),
            inflation=calibration.inflation,
            ends=self.ends,
            observed=self.observed,
        )
