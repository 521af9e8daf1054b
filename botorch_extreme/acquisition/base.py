"""What all the criteria share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, ClassVar, Literal, Self

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_extreme.acquisition.cache import IntegrationCache
from botorch_extreme.core.arguments import one_of, whole_number
from botorch_extreme.core.arrays import add_up
from botorch_extreme.core.fidelities import ONE_FIDELITY, Fidelities
from botorch_extreme.core.focus import FocusLike, check_focus
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.given import across_designs, is_random
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.builtin import BuiltinResponse
from botorch_extreme.models.responses.gaussian import refusing
from botorch_extreme.models.responses.outputs import Objective, selected
from botorch_extreme.propagation.plausible import with_outermost

_CELLS = 2**16  # candidates times points evaluated at once: few enough for the processor's cache
_DESIGNS = 6  # at which the answer is judged, if there are design variables


class DistributionCriterion(AcquisitionFunction):
    """The base of criteria that aim at the distribution of a model's outputs.

    Several outputs are summed, and samples of a fully Bayesian model are averaged. The model is
    read when the criterion is built, and is not changed. A subclass defines `_value`. With design
    variables, it is summed over the distributions at several designs that span their range. With
    uncertain inputs, it is summed over their estimate and the outermost plausible ones.

    Args:
        model: A fitted Gaussian process that takes `... x d` inputs in physical units.
        inputs: The distribution of those inputs, in the model's column order.
        X_pending: `p x d` points that are being run.
        posterior_transform: Picks one of several outputs, or a weighted sum of them.
        objective: One of BoTorch's Monte Carlo objectives, which makes any one quantity of several
            outputs, or of the array of a `HigherOrderGP` or a `LatentKroneckerGP`.
        focus: The range of the output that matters. `(3, inf)` is a tail, `(0, 0)` a threshold,
            and a `Quantile` follows the model's estimate of that quantile.
        variance: How the variance after a run is found: `"fantasy"` by the model's
            `condition_on_observations`, `"closed_form"` or `"auto"` from its posterior
            covariance, which is far faster.
        log_axis: Whether to compare densities of the output's logarithm. That resolves the small
            values of a positive output that spans many decades.
        fidelities: The cost of a run at each value of one more, last, column of the candidates.
            The most expensive fidelity is the target. The value is then the reduction in Q,
            divided by the cost of the batch.
        num_points: About how many integration points to use.
        seed: Fixes those points.

    Attributes:
        deciding_inputs: The inputs under which the answer matters. It is `inputs`, unless one
            design has been singled out.
        deciding_probability: The least probability that matters there, or 0 if that is not known.
        responses: One for each output.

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
    """Whether the criterion needs a `StochasticGP`."""

    takes_fidelities = False
    """Whether it measures a run by what that teaches of the target fidelity."""

    _cache: ClassVar[type] = IntegrationCache

    def __init__(
        self,
        model: Model,
        inputs: InputDistribution,
        *,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        objective: Objective | None = None,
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
        self.inputs, self.focus, self.log_axis = inputs, check_focus(focus), log_axis
        costs = ONE_FIDELITY if fidelities is None else Fidelities.read("fidelities", fidelities)
        if any(isinstance(name, str) for name in costs.names):
            raise ValueError(
                f"fidelities must be named by their column's numbers, not {costs.names}."
            )
        self.deciding_inputs, self.deciding_probability = inputs, 0.0
        self._fidelities, self._selection = costs, (posterior_transform, objective)
        self.per_cost = bool(costs)
        self._settings: dict[str, Any] = {
            "count": num_points,
            "seed": seed,
            "focus": self.focus,
            "log_axis": log_axis,
            "closed_form": variance != "fantasy",
        }
        self._read_model(X_pending)

    def _read_model(self, X_pending: Tensor | None) -> None:
        parts = selected(self.model, Space(self.inputs, self._fidelities), *self._selection)
        self.responses, self.space = parts, parts[0].space
        if self.space.fidelities and not self.takes_fidelities:
            raise TypeError(f"{type(self).__name__} cannot choose a fidelity. Use qLogPdfL1.")
        if self.stochastic and not all(part.space.has_noise for part in parts):
            raise TypeError(
                f"{type(self).__name__} needs a StochasticGP, and cannot take a "
                f"{type(self.model).__name__}. Use qLogPdfL1."
            )
        members = (each for part in parts for each in getattr(part, "parts", [part]))
        is_builtin = all(isinstance(each, BuiltinResponse) for each in members)
        with torch.no_grad(), nullcontext() if is_builtin else refusing(self.model):
            self.caches = self._caches(parts)
        self.X_pending = X_pending
        if not self._settings["closed_form"]:
            self._try_model(" Use variance='auto'.")
        elif not is_builtin:
            self._try_model("")

    def _caches(self, responses: Sequence[Response]) -> list[Any]:
        """Return a cache for each response, under each of some designs and plausible inputs."""
        inputs, settings = self.inputs, self._settings
        if self.focus is not None:
            responses = [each.uncensored() for each in responses]
        if inputs.designs and (is_random(inputs) or responses[0].space.has_noise):
            cases = across_designs(inputs, _DESIGNS, settings["seed"])
            responses = [each.under(case) for each in responses for case in cases]
            settings = settings | {"count": max(2 * settings["count"] // len(cases), 16)}
        if inputs.plausible:
            own = [with_outermost(response, self.focus) for response in responses]
            settings = settings | {"count": max(settings["count"] // 2, 16)}
            responses = [each for cases in own for each in cases]
        return [self._cache(response, **settings) for response in responses]

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `to` move the model, and then read it again, so that the caches follow it."""
        super()._apply(function, recurse)
        self._read_model(None if self.X_pending is None else function(self.X_pending))
        return self

    def _try_model(self, cure: str) -> None:
        """Refuse now, by name, a model that would fail later, inside an optimiser."""
        X = self.space.runs(self.caches[0].points[:4].reshape(2, 2, -1))
        with refusing(self.model, cure), torch.enable_grad():
            X = X.clone().requires_grad_()
            if not torch.autograd.grad(self.forward(X).sum(), X)[0].isfinite().all():
                raise ValueError("its gradients are not finite.")

    @property  # type: ignore[override]
    def X_pending(self) -> Tensor | None:
        """The `p x d` points that are being run."""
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
        if X.shape[-1] != len(self.space.run_columns):
            raise ValueError(
                f"{name} needs a column for each of {self.space.run_columns}, but its shape is "
                f"{tuple(X.shape)}."
            )

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Evaluate `batch_shape x q x d` candidates, giving `batch_shape` values to maximise."""
        self._check_columns(X, "X")
        first = self.caches[0]
        runs = X.flatten(0, -3).to(first.points)
        if not runs.numel():  # no batches, or batches of no runs, which teach nothing
            nothing = torch.zeros_like(self.baseline()) if self.per_cost else self.baseline()
            return nothing.to(X).expand(X.shape[:-2])
        size = max(1, _CELLS // first.moments[0].mean.numel())
        total = torch.cat(
            [
                add_up(self._value(cache, part).mean(-1) for cache in self.caches)
                for part in runs.split(size)
            ]
        )
        if self.per_cost:
            total = (total - self.baseline()) / self.space.cost(runs)
        return total.view(X.shape[:-2]).to(X.device, X.dtype if X.is_floating_point() else None)

    @abstractmethod
    def _value(self, cache: Any, X: Tensor) -> Tensor:
        """Return the `b x S` values of `b x q x d` candidates for one output.

        `S` counts samples of the hyperparameters. `cache` is the output's `IntegrationCache`.
        """

    def baseline(self) -> Tensor:
        """Return the value of a run that teaches nothing, before any division by its cost."""
        return self.caches[0].weights.new_zeros(())
