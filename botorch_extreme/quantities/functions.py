"""Known functions that rebuild a quantity from the values of its modelled parts.

Each takes one `... x S x n` tensor for each part, and the `... x n x d` inputs. `S` counts samples
of the hyperparameters. The result is `... x S x n`, and is differentiable.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from botorch_extreme.core.arrays import add_up
from botorch_extreme.quantities.formula import EXTREMES, Leaf, Node, Reduction, evaluate

Function = Callable[[Sequence[Tensor], Tensor], Tensor]


@dataclass(frozen=True)
class Constant:
    """A part that has had one value in every run."""

    value: float

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        return X.new_full((*X.shape[:-2], 1, X.shape[-2]), self.value)


@dataclass(frozen=True)
class Input:
    """One of the inputs, or whether it has the name at some `position`. It needs no model."""

    column: int
    position: float | None = None

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        x = X[..., None, :, self.column]
        return x if self.position is None else (x.round() == self.position).to(x)


@dataclass(frozen=True)
class InputEntries:
    """`T` entries of an array of inputs, on a last axis of their own. They need no model.

    They are `mean + X @ modes`, or the exponentials of those.
    """

    mean: Tensor
    modes: Tensor
    is_lognormal: bool

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        entries = self.mean.to(X) + X[..., None, :, :] @ self.modes.to(X)
        return entries.exp() if self.is_lognormal else entries


@dataclass(frozen=True)
class Part:
    """One of the modelled parts."""

    position: int

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        return values[self.position]


@dataclass(frozen=True)
class Extreme:
    """The greatest of some terms if `sign` is 1, or the least if it is -1."""

    terms: Sequence[Function]
    sign: int

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        pick = torch.maximum if self.sign > 0 else torch.minimum
        return reduce(pick, (term(values, X) for term in self.terms))


@dataclass(frozen=True)
class Sum:
    """A weighted sum of some terms."""

    terms: Sequence[Function]
    weights: Sequence[float]

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        pairs = zip(self.weights, self.terms, strict=True)
        return add_up(weight * term(values, X) for weight, term in pairs)


@dataclass(frozen=True)
class OfLeaves:
    """A formula, with a function for each of its leaves."""

    tree: Node
    leaves: Mapping[Leaf, Function]

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        return evaluate(self.tree, lambda leaf: self.leaves[leaf](values, X))


@dataclass(frozen=True)
class Expansion:
    """A reduction of vectors that are rebuilt from their principal components, at `T` entries.

    Attributes:
        node: The reduction.
        scores: The `r` scores of the components.
        vectors: For each modelled vector in it, the `T` means and the `r x T` components.
        arrays: The entries of each array of inputs in it.
        numbers: A function for each of its other leaves.
        weights: For a sum, the `T` weights of the entries.
    """

    node: Reduction
    scores: Sequence[Function]
    vectors: Mapping[Leaf, tuple[Tensor, Tensor]]
    arrays: Mapping[Leaf, InputEntries]
    numbers: Mapping[Leaf, Function]
    weights: Tensor | None

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        if self.vectors:
            scores = torch.stack(torch.broadcast_tensors(*(f(values, X) for f in self.scores)), -1)

        def resolve(leaf: Leaf) -> Tensor:
            if leaf in self.arrays:
                return self.arrays[leaf](values, X)
            if leaf in self.numbers:
                return self.numbers[leaf](values, X).unsqueeze(-1)
            mean, components = (each.to(scores) for each in self.vectors[leaf])
            return torch.addmm(mean, scores.flatten(0, -2), components).view(*scores.shape[:-1], -1)

        entries = evaluate(self.node.argument, resolve)
        if self.weights is not None:
            return entries @ self.weights.to(entries)
        return entries.amax(-1) if EXTREMES[self.node.kind] > 0 else entries.amin(-1)


@dataclass(frozen=True)
class Applied:
    """A function whose own parts are given by other functions."""

    function: Function
    arguments: Sequence[Function]

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        return self.function([each(values, X) for each in self.arguments], X)


@dataclass(frozen=True)
class Guarded:
    """A function that stays finite where predictions leave its domain, as a logarithm's may.

    It is held between `low` and `high`, and is `typical` where it is undefined.
    """

    function: Function
    low: float
    typical: float
    high: float

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        return self.function(values, X).nan_to_num(self.typical).clamp(self.low, self.high)
