"""The families that carry a tail past the data, and draws of their parameters.

Let t = -log p, where p is the probability beyond a value, and let t0 be that of a threshold. The
excess over the threshold is

    generalised Weibull:  scale t0 ((t / t0)^shape - 1) / shape    (de Valk, 2016)
    generalised Pareto:   scale (exp(shape (t - t0)) - 1) / shape  (Pickands, 1975)

Both hold the exponential tail. The first also holds normal and Weibull tails, which the second
takes for bounded. The second holds bounded and power tails, which the first takes for neither.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

_SCALES = np.exp(np.linspace(-2, 2, 101))  # as multiples of the mean excess
_SHAPES = np.linspace(-4, 4, 61)  # in standard deviations of the prior
_IMPOSSIBLE = -1e4  # the log probability of a result past the end of a bounded tail


@dataclass(frozen=True)
class TailFamily:
    """One family, with the mean and the standard deviation of its shape's normal prior."""

    is_pareto: bool
    mean: float
    std: float
    greatest_shape: float = np.inf
    is_of_logarithm: bool = False

    def excess(self, t: np.ndarray, t0: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Return the excess over the threshold at `t`, for a scale of 1."""
        if self.is_pareto:
            return special.boxcox(np.exp(t - t0), shape)
        return t0 * special.boxcox(t / t0, shape)

    @np.errstate(all="ignore")
    def _log_shares(self, edges: np.ndarray, t0: float, shapes: np.ndarray) -> np.ndarray:
        """Return the log probability of each bin of the excess, for each shape and each scale."""
        excess, shapes = edges / _SCALES[:, None], shapes[:, None, None]
        if self.is_pareto:
            rise = np.log(special.inv_boxcox(excess, shapes))
        else:
            rise = t0 * (special.inv_boxcox(excess / t0, shapes) - 1)
        rise = np.nan_to_num(rise, nan=np.inf, posinf=np.inf)
        logs = -rise[..., :-1] + np.log(-np.expm1(-np.diff(rise)))
        return np.nan_to_num(logs, nan=_IMPOSSIBLE).clip(_IMPOSSIBLE)

    def draw(
        self,
        edges: np.ndarray,
        own: np.ndarray,
        shares: np.ndarray,
        t0: float,
        count: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a scale and a shape for each of `m` resampled records.

        A resampled record holds no storm worse than the record's own, so its likeliest shape would
        vary too little. So the shapes are drawn from the posterior of the record itself, and each
        resampled one gives the likeliest scale for its shape.

        Args:
            edges: The `k + 1` edges of the bins of the excess, in units of its mean.
            own: How the record's excesses are shared among the `k` bins.
            shares: `m x k`. The same for each resampled record.
            t0: That of the threshold.
            count: The number of independent excesses that they are worth.
            rng: Draws the shapes.
        """
        scores = _SHAPES[self.mean + self.std * _SHAPES <= self.greatest_shape]
        shapes = self.mean + self.std * scores
        logs = self._log_shares(edges, t0, shapes)
        posterior = special.softmax(count * (logs @ own).max(-1) - scores**2 / 2)
        strata = (rng.permutation(len(shares)) + 0.5) / len(shares)
        drawn = np.searchsorted(posterior.cumsum(), strata)
        fits = np.einsum("msk,mk->ms", logs[drawn], shares)
        return _SCALES[fits.argmax(-1)], shapes[drawn]


# The priors span the tails that measured quantities have: from lighter than normal to log-normal.
WEIBULL = TailFamily(is_pareto=False, mean=0.9, std=0.5)
PARETO = TailFamily(is_pareto=True, mean=0.0, std=0.08)
LOG_WEIBULL = TailFamily(is_pareto=False, mean=0.25, std=0.25, is_of_logarithm=True)
"""For a positive column. A Weibull tail has a shape of 0, a log-normal one 0.5, and a power 1."""
LIGHT_PARETO = TailFamily(is_pareto=True, mean=0.0, std=0.12, greatest_shape=1e-9)
"""For the logarithm of the distance to a bound, in which an exponential tail is already a power."""
LOW_WEIBULL = TailFamily(is_pareto=False, mean=0.8, std=0.3)
"""For the same toward a lower bound. A log-normal strength has about 0.5, and a Weibull one 1."""
