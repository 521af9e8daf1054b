"""A model of a quantity that is a known function of other models' outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch.models import ModelList
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_extreme.quantities.functions import Applied, Function, Part


class CombinedModel(Model):
    """y = function(y_1, ..., y_K, x), for the outputs y_k of models of the same runs.

    The parts are never themselves combined models: `of` puts such a model's own parts in its place.

    Attributes:
        parts: The models of the y_k.
        function: Joins their outputs.
        runs: The `n x d` inputs of their runs at the target fidelity.
    """

    def __init__(self, parts: Sequence[Model], function: Function, runs: Tensor) -> None:
        super().__init__()
        self.parts, self.function, self.runs = ModelList(*parts), function, runs

    @classmethod
    def of(cls, models: Sequence[Model], function: Function, runs: Tensor) -> CombinedModel:
        """Combine any models. A part that several of them share is kept once."""
        parts: dict[Model, Part] = {}

        def term(model: Any) -> Function:
            if isinstance(model, CombinedModel):
                return Applied(model.function, [term(each) for each in model.parts.models])
            return parts.setdefault(model, Part(len(parts)))

        arguments = [term(model) for model in models]
        return cls(list(parts), Applied(function, arguments), runs)

    @property
    def num_outputs(self) -> int:
        """Always 1."""
        return 1

    def posterior(  # type: ignore[override]
        self, X: Tensor, *, observation_noise: bool = False
    ) -> Posterior:
        """Return a posterior to sample at `... x q x d` points. Its parts are independent."""

        def join(samples: Tensor) -> Tensor:
            return self.function(samples.unsqueeze(-3).unbind(-1), X).mT

        return TransformedPosterior(self.parts.posterior(X, None, observation_noise), join)
