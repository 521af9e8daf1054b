"""Integration points adapted to both tails of a function, by multilevel importance sampling.

In normal space, a Gaussian mixture is fitted to the points beyond each of a sequence of ever rarer
tail quantiles, and proposes the points for the next, as in the cross-entropy method (Rubinstein and
Kroese, 2004). The final points z are scrambled Sobol points from the mixture q of all those
Gaussians, with weights in proportion to phi(z) / q(z), where phi is the standard normal density.
For many inputs no mixture can be fitted, and the levels are passed by `splitting` instead.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from scipy.spatial import distance
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.base import InputDistribution, has_normal_space
from botorch_extreme.inputs.normal_space import are_many, sobol
from botorch_extreme.inputs.space import Space
from botorch_extreme.integration.splitting import Points, split
from botorch_extreme.models.responses.base import Response

REPLICATES = 16
_POINTS = 2**14  # in each replicate
_TAIL_PROBABILITIES = 10.0 ** -np.arange(1, 10.1, 1.5)
_MOST_FOR_MIXTURE = 20  # inputs: up to here it is the more exact, given all the points
_PLAIN_SHARE = 4  # of so many points, one is plain when a tail is reached by splitting
_RAREST_FEW = 1e-7  # the probability that `adapted_points` reach
_STORM_FREEDOM = 5  # the variance of a tail of blocks rests on their few highest storms
_PILOT = 256  # points, for each Gaussian of a stage
_TOP = 4096  # points, among which a stage's quantile lies
_ELITE = 12  # the fewest points beyond a stage's quantile, for each Gaussian
_FEW_CLUSTERS = 4  # Gaussians in a stage of `tail_points`
_LEAST_STD = 0.8  # of each of those


@dataclass(frozen=True)
class Quadrature:
    """`N x d` points, with `N` weights that sum to 1, and the function's `N` values.

    The variance of a statistic is `share` times its variance over the `replicates`. Those are
    independent parts of the points, or for a table, random halves of its observations. Each is
    the indices of its points, and their weights. `Z` holds the first part in normal space, if the
    inputs have one. That variance is taken to have so many degrees of `freedom`.
    """

    X: Tensor
    weights: np.ndarray
    values: np.ndarray
    replicates: list[tuple[np.ndarray, np.ndarray]]
    share: float
    Z: np.ndarray | None = None
    freedom: int = REPLICATES - 1


@dataclass(frozen=True)
class _Gaussian:
    mean: np.ndarray
    std: np.ndarray
    count: int


def integrate(
    function: Callable[[Tensor], np.ndarray], space: Space, seed: int, thinning: int = 1
) -> Quadrature:
    """Adapt integration points to `function`, which maps `n` of them to `n` values.

    With a `thinning`, there are so many times fewer of them.
    """
    rng, inputs, count = np.random.default_rng(seed), space.domain, _POINTS // thinning
    dim = inputs.dim
    if inputs.rows is not None:
        X, weights = inputs.rows
        index = np.flatnonzero(weights > 0)
        if inputs.counts is not None:  # a value that repeats is a step, as in the counted records
            index = np.r_[index, index[inputs.counts[index] > 1]]
        mass = weights.numpy()[index] / np.bincount(index)[index]
        parts = _halves(space.table_rows(X)[index], mass, space.inputs.counts, rng)
        found = Quadrature(X[index], mass, function(X[index]), parts, 1.0)
        return found if space.inputs.row_blocks is None else replace(found, freedom=_STORM_FREEDOM)

    if not has_normal_space(inputs):  # a user's own distribution
        seeds = rng.integers(2**31, size=REPLICATES).tolist()
        points, masses = zip(
            *(inputs.integration_points(count, seed=s) for s in seeds), strict=True
        )
        X, weights = torch.cat(points), torch.cat(masses) / REPLICATES
        ends = np.cumsum([len(each) for each in points])[:-1]
        return _of_parts(X, weights.numpy(), function(X), np.split(np.arange(len(X)), ends))

    def evaluate(Z: np.ndarray) -> np.ndarray:
        return function(inputs.from_normal(torch.from_numpy(Z)))

    if dim > _MOST_FOR_MIXTURE:
        sets = split(evaluate, dim, count // _PLAIN_SHARE, _TAIL_PROBABILITIES[-1], REPLICATES, rng)
        return _of_sets(sets, inputs)

    first = _broad(dim, 2**13)
    Z = _draw(first, rng)
    values = evaluate(Z)
    clusters = min(2 * dim, 16)  # more inputs have room for more separate extremes
    tails = [
        component
        for sign in (-1, 1)
        for stage in _stages(
            lambda Z, sign=sign: sign * evaluate(Z), first, Z, sign * values, clusters, rng
        )
        for component in stage
    ]
    mixture = _broad(dim, count // 2) + _scaled(tails, count // 2)
    Z = np.concatenate([_draw(mixture, rng) for _ in range(REPLICATES)])
    X = inputs.from_normal(torch.from_numpy(Z))
    replicates = np.split(np.arange(len(Z)), REPLICATES)
    found = _of_parts(X, special.softmax(_log_weights(Z, mixture)), function(X), replicates)
    return replace(found, Z=Z[replicates[0]])


def adapted_points(
    function: Callable[[Tensor], Tensor], domain: InputDistribution, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Return at most about `count` points that reach both tails of a function, and their weights.

    They serve where `integrate` would cost too much, as at every step of a study. For few inputs,
    widened points reach the tails of any function, and also those of its uncertainty.
    """
    if not (are_many(domain.dim) and has_normal_space(domain)):
        return domain.integration_points(count, seed=seed)

    @torch.no_grad()
    def evaluate(Z: np.ndarray) -> np.ndarray:
        return as_array(function(domain.from_normal(torch.from_numpy(Z))))

    rng = np.random.default_rng(seed)
    (found,) = split(evaluate, domain.dim, max(count // _PLAIN_SHARE, 64), _RAREST_FEW, 1, rng)
    return domain.from_normal(torch.from_numpy(found.Z)), torch.from_numpy(found.weights)


def points_for(response: Response, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return `adapted_points` for a response's prediction."""
    domain, like = response.space.domain, response.like
    return adapted_points(lambda points: response.predict(points.to(like)), domain, count, seed)


def tail_points(
    evaluate: Callable[[np.ndarray], np.ndarray],
    dim: int,
    probability: float,
    counts: Sequence[int],
    seed: int,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return small sets of normal points, adapted to one upper quantile of a function of them.

    Args:
        evaluate: Maps `n x dim` standard normal points to `n` values.
        dim: Their number of columns.
        probability: That with which the quantile is exceeded.
        counts: About how many points each set has.
        seed: Fixes them.

    Returns:
        The points of each set, and their probabilities, which are accurate only near the quantile.
    """
    rng, first = np.random.default_rng(seed), _broad(dim, _FEW_CLUSTERS * _PILOT)
    if are_many(dim):
        sets = (split(evaluate, dim, count, probability / 10, 1, rng)[0] for count in counts)
        return [(each.Z, each.weights) for each in sets]
    Z = _draw(first, rng)
    levels = [*(p for p in _TAIL_PROBABILITIES[1:] if p > 3 * probability), probability]
    *_, last = _stages(evaluate, first, Z, evaluate(Z), _FEW_CLUSTERS, rng, levels)
    # They are kept wide, so that they still serve if the function changes a little.
    last = [_Gaussian(each.mean, each.std.clip(_LEAST_STD), each.count) for each in last]
    found = []
    for count in counts:
        mixture = _broad(dim, count // 4) + _scaled(last, 3 * count // 4)
        Z = _draw(mixture, rng)
        found.append((Z, np.exp(_log_weights(Z, mixture))))
    return found


def _broad(dim: int, count: int) -> list[_Gaussian]:
    """Return Gaussians about the origin. The widest has its typical radius at the rarest tail."""
    widest = np.sqrt(1 + 24 / (dim + 2))
    shares = ((1.0, 2), ((1 + widest) / 2, 4), (widest, 4))
    return [_Gaussian(np.zeros(dim), np.full(dim, std), count // k) for std, k in shares]


def _scaled(mixture: list[_Gaussian], count: int) -> list[_Gaussian]:
    """Share some `count` points among Gaussians, in powers of two, which balance Sobol points."""
    share = count / sum(each.count for each in mixture)
    powers = (max(round(np.log2(each.count * share)), 0) for each in mixture)
    return [_Gaussian(c.mean, c.std, 2**power) for c, power in zip(mixture, powers, strict=True)]


def _of_parts(
    X: Tensor, weights: np.ndarray, values: np.ndarray, parts: list[np.ndarray]
) -> Quadrature:
    return Quadrature(X, weights, values, [(part, weights[part]) for part in parts], 1 / REPLICATES)


def _of_sets(sets: list[Points], inputs: InputDistribution) -> Quadrature:
    """Join independent sets of points. Each is let go once it is mapped, to save memory."""
    ends = np.cumsum([len(each.Z) for each in sets])
    X, first = torch.empty(ends[-1], inputs.dim, dtype=torch.double), sets[0].Z
    weights = np.concatenate([each.weights for each in sets]) / len(sets)
    values = np.concatenate([each.values for each in sets])
    parts = np.split(np.arange(len(X)), ends[:-1])
    for part in parts:
        X[part] = inputs.from_normal(torch.from_numpy(sets.pop(0).Z))
    return replace(_of_parts(X, weights, values, parts), Z=first)


def _halves(
    row: np.ndarray, weights: np.ndarray, counts: np.ndarray | None, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return random halves of a table's observations. Each point comes from one `row` or block."""
    size, parts = row.max() + 1, []
    for _ in range(REPLICATES):
        if counts is None or len(counts) != size:
            share = rng.permutation(size) < (size + 1) // 2
        else:
            whole = np.ceil(counts).astype(np.int64)
            share = rng.binomial(whole, 0.5) / whole + 1e-12
        kept = np.flatnonzero(share[row])
        parts.append((kept, weights[kept] * share[row][kept]))
    return parts


def _stages(
    evaluate: Callable[..., np.ndarray],
    mixture: list[_Gaussian],
    Z: np.ndarray,
    values: np.ndarray,
    clusters: int,
    rng: np.random.Generator,
    probabilities: Iterable[float] = _TAIL_PROBABILITIES,
) -> Iterator[list[_Gaussian]]:
    """Yield Gaussians that cover each upper tail in turn, starting from points `Z` of `mixture`."""
    found: list[_Gaussian] = []
    for probability in probabilities:
        # Only the top points matter, and their weights need no normalising.
        order = np.argsort(-values, kind="stable")[:_TOP]
        Z, values = Z[order], values[order]
        weights = np.exp(_log_weights(Z, mixture + found))
        beyond = int(np.searchsorted(weights.cumsum(), probability))
        last = min(max(beyond, _ELITE * clusters), len(order) - 1)
        elite = values >= values[last]
        stage = _summarise(Z[elite], weights[elite], clusters, rng)
        fresh = _draw(stage, rng)
        Z, values = np.concatenate([Z, fresh]), np.concatenate([values, evaluate(fresh)])
        found += stage
        yield stage


def _summarise(
    Z: np.ndarray, weights: np.ndarray, clusters: int, rng: np.random.Generator
) -> list[_Gaussian]:
    """Return a few Gaussians that cover weighted points, by k-means.

    The starts lie further apart than those of k-means++, so that a small, separate extreme has one.
    """
    weights = np.minimum(weights, np.sort(weights)[-_ELITE * clusters // 3]) + 1e-300
    weights = weights / weights.sum()
    centres = Z[[rng.choice(len(Z), p=weights)]]
    for _ in range(clusters - 1):
        pull = weights * distance.cdist(Z, centres).min(1) ** 4 + 1e-300
        centres = np.concatenate([centres, Z[[rng.choice(len(Z), p=pull / pull.sum())]]])
    k_means = KMeans(clusters, init=centres, n_init=1, max_iter=5)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # of equal points
        label = k_means.fit_predict(Z, sample_weight=weights)
    members = (label == np.unique(label)[:, None]) * weights
    mass = members.sum(1)
    centres = members @ Z / mass[:, None]
    components = []
    pooled = weights @ (Z - centres[members.argmax(0)]) ** 2
    for member, centre, share in zip(members / mass[:, None], centres, mass, strict=True):
        trust = 1 / (1 + 20 * member @ member)  # a cluster of few points takes the usual spread
        variance = trust * (member @ (Z - centre) ** 2) + (1 - trust) * pooled
        variance = np.where(variance < 1, variance * (2 - variance), variance).clip(1e-12)
        count = int(_PILOT * clusters * (share + 1 / len(mass)) / 2)
        components.append(_Gaussian(centre, np.sqrt(variance), count))
    return components


def _draw(mixture: list[_Gaussian], rng: np.random.Generator) -> np.ndarray:
    dim = len(mixture[0].mean)
    normal = special.ndtri(sobol(max(c.count for c in mixture), dim, int(rng.integers(2**31))))
    # Signs of its own keep each component from repeating the errors of the others.
    return np.concatenate(
        [c.mean + c.std * rng.choice([-1, 1], dim) * normal[: c.count] for c in mixture]
    )


def _log_weights(Z: np.ndarray, mixture: list[_Gaussian]) -> np.ndarray:
    """Return the log of the standard normal density over the density of all the points drawn."""
    mean, std = np.stack([c.mean for c in mixture]), np.stack([c.std for c in mixture])
    constant = np.log([c.count for c in mixture]) - (np.log(std) + 0.5 * (mean / std) ** 2).sum(1)
    slopes = torch.from_numpy(np.concatenate([mean / std**2, 0.5 * (1 - std**-2)], axis=1).T)
    features = torch.from_numpy(np.concatenate([Z, Z * Z], axis=1))
    exponents = (
        torch.addmm(torch.from_numpy(constant), part, slopes) for part in features.split(4096)
    )
    return -torch.cat([part.clamp_min(-600).logsumexp(1) for part in exponents]).numpy()
