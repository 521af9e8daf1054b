"""What all the criteria share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, ClassVar, Literal

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_extreme.acquisition.cache import IntegrationCache, combinations
from botorch_extreme.core.arguments import one_of, whole_number
from botorch_extreme.core.arrays import add_up
from botorch_extreme.core.fidelities import Fidelities
from botorch_extreme.core.focus import FocusLike, check_focus, log_focus
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.models.views.base import OutputView
from botorch_extreme.models.views.fidelities import JointView, TargetView
from botorch_extreme.models.views.outputs import output_views
from botorch_extreme.models.views.posterior import refusing

_CELLS = 2**16  # candidates times points evaluated at once: few enough to stay in the cache


class DistributionCriterion(AcquisitionFunction):
    """The base of criteria that aim at the distribution of a model's outputs.

    Several outputs are summed, and samples of a fully Bayesian model are averaged. The model is
    read when the criterion is built, and left as it was found.

    Args:
        model: A fitted Gaussian process that takes physical inputs.
        inputs: The distribution of those inputs, in the model's column order.
        X_pending: `p x d` points that are being run.
        posterior_transform: Picks one of several outputs, or a weighted sum of them.
        focus: The range of the output that matters. `(3, inf)` is a tail, `(0, 0)` a threshold,
            and a `Quantile` follows the model's estimate of that quantile.
        variance: How the variance after a run is found: `"fantasy"` by the model's
            `condition_on_observations`, `"closed_form"` or `"auto"` from its posterior
            covariance, which is far faster.
        log_axis: Whether to compare densities of the output's logarithm. That resolves the small
            values of a positive output that spans many decades.
        fidelities: The cost of a run at each value of one more, last, column of the candidates.
            The costliest is the truth. The criterion is then the fall in Q for the cost.
        num_points: About how many integration points to use.
        seed: Fixes those points.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qPdfL2(model, inputs, focus=(2, None))
        >>> bool(acqf(X.new_tensor([[[2.0, 1.0]]])) > acqf.baseline())  # the run would help
        True
    """

    stochastic = False
    """Whether the criterion is for a `StochasticGP`."""

    takes_fidelities = False
    """Whether it measures a run by what it teaches of the finest fidelity."""

    _cache: ClassVar[type] = IntegrationCache
    _pool = 4  # integration points drawn, for each one asked for

    def __init__(
        self,
        model: Model,
        inputs: InputDistribution,
        *,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        focus: FocusLike = None,
        variance: Literal["auto", "fantasy", "closed_form"] = "auto",
        log_axis: bool = False,
        fidelities: Mapping[float, float] | None = None,
        num_points: int = 2048,
        seed: int = 0,
    ) -> None:
        super().__init__(model)
        check_inputs(inputs)
        one_of("variance", variance, ("auto", "fantasy", "closed_form"))
        whole_number("num_points", num_points, least=16)
        self.inputs, self.focus = inputs, check_focus(focus)
        self._fidelities = None if fidelities is None else Fidelities.read("fidelities", fidelities)
        parts = self._views(variance)
        if any(bool(part.scatter) != self.stochastic for part in parts):
            raise TypeError(
                f"{type(self).__name__} cannot take a {type(model).__name__}. A StochasticGP goes "
                "with qExceedanceError, and every other model with the other criteria."
            )
        pool, weights = inputs.integration_points(self._pool * num_points, seed=seed)
        outputs = combinations(parts, posterior_transform, log_axis)
        focus = log_focus(self.focus) if log_axis else self.focus
        own = all(part.surrogate or part.scatter for part in parts)
        with torch.no_grad(), nullcontext() if own else refusing(model):
            self.caches = [
                self._cache(
                    combination,
                    pool.to(parts[0].noise),
                    weights.to(parts[0].noise),
                    keep=num_points,
                    focus=focus,
                    closed_form=variance != "fantasy",
                )
                for combination in outputs
            ]
        self.X_pending = X_pending
        if not own:
            self._try_model(" Use variance='auto'." * (variance == "fantasy"))

    def _views(self, variance: str) -> list[OutputView]:
        names: Any = self._fidelities.names if self._fidelities else ()
        if any(isinstance(name, str) for name in names):
            raise ValueError(f"fidelities must be named by their column's numbers, not {names}.")
        parts = output_views(self.model, self.inputs, names)
        self._has_fidelity = isinstance(parts[0], JointView | TargetView)
        self._finest = names[-1] if names else 1.0
        if self._has_fidelity and not self.takes_fidelities:
            raise TypeError(f"{type(self).__name__} cannot choose a fidelity. Use qLogPdfL1.")
        if variance == "fantasy" and isinstance(parts[0], JointView):
            raise ValueError("An ExtremeGP has no fantasies of coarse runs. Use variance='auto'.")
        return parts

    def _try_model(self, cure: str) -> None:
        """Refuse now, by name, a user's model that would fail later, inside an optimiser."""
        X = self.caches[0].points[:4].reshape(2, 2, -1)
        X = torch.nn.functional.pad(X, (0, int(self._has_fidelity)), value=self._finest)
        with refusing(self.model, cure), torch.enable_grad():
            X = X.clone().requires_grad_()
            if not torch.autograd.grad(self.forward(X).sum(), X)[0].isfinite().all():
                raise ValueError("its gradients are not finite.")

    @property  # type: ignore[override]
    def X_pending(self) -> Tensor | None:
        """The points that are being run."""
        return self._pending

    @X_pending.setter
    def X_pending(self, X: Tensor | None) -> None:
        if X is not None:
            self._check_columns(X, "X_pending")
            X = X.detach().reshape(-1, X.shape[-1])
        self._pending = X
        with torch.no_grad():
            for cache in self.caches:
                cache.set_pending(X)

    def _check_columns(self, X: Tensor, name: str) -> None:
        if X.shape[-1] != self.inputs.dim + self._has_fidelity:
            raise ValueError(
                f"{name} needs a column for each of {self.inputs.names}, "
                f"{'and then one for the fidelity, ' * self._has_fidelity}"
                f"but its shape is {tuple(X.shape)}."
            )

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Evaluate `batch_shape x q x d` candidates, giving `batch_shape` values to maximise."""
        self._check_columns(X, "X")
        first = self.caches[0]
        flat = X.flatten(0, -3).to(first.points)
        values = [
            add_up(self._value(cache, part).mean(-1) for cache in self.caches)
            for part in flat.split(max(1, _CELLS // first.centre.numel()))
        ]
        total = torch.cat(values)
        if self._fidelities:
            total = (total - self.baseline()) / self._fidelities.interpolate(flat[..., -1]).sum(-1)
        return total.view(X.shape[:-2])

    @abstractmethod
    def _value(self, cache: Any, X: Tensor) -> Tensor:
        """The `b x S` values of `b x q x d` candidates for one output."""

    def baseline(self) -> Tensor:
        """The value of a run that teaches nothing, before any division by its cost."""
        return self.caches[0].weights.new_zeros(())
