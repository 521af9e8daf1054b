"""Two ways to split a quantity into a few numbers, each of which gets a model of its own.

The worst of many entries has a kink wherever another entry takes over, and the entries themselves
have none. But there may be a million of them, and only a few models can be afforded.

- By groups: the entries that come near to governing are put in groups that move together. The worst
  of each group is a part. This suits members, storeys and separate peaks of a history.
- By components: the scores of the leading principal components are the parts, and the formula is
  applied to the vector that they rebuild. This suits a history that is nearly linear in the inputs.

Either gives back each run's own value exactly.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.univariate.arrays import Field
from botorch_extreme.quantities import formula, functions
from botorch_extreme.quantities.curves import (
    Curve,
    as_index,
    common_index,
    evenly,
    is_labelled,
    positions,
)
from botorch_extreme.quantities.formula import Call, Leaf, Node, Reduction, Variable
from botorch_extreme.quantities.functions import Function
from botorch_extreme.quantities.quantity import RunValues, value_of

MOST_PARTS = 6  # of one reduction
_NEAR = 0.5  # how far an entry may stay short of governing, in its own standard deviations
_ENTRIES = 128  # at which a vector is rebuilt from its components
_SIMULATED = 1024  # vectors like the runs', which show where an extreme can lie
_ROUNDING = 1e-7  # of the greatest component, or of the quantity's spread
_MOST_NAMED = 4  # entries, in the label of a group


class Column(NamedTuple):
    """One part: its label, its value in each run, and its name if it is an output or a quantity."""

    label: str
    values: np.ndarray
    name: str | None = None


class Parts(NamedTuple):
    """The parts of a quantity, and the function that rebuilds it from them."""

    columns: list[Column]
    function: Function


@dataclass
class Splitter:
    """Splits one formula, by groups.

    Args:
        runs: The runs that have a value for it, at any fidelity.
        fitted: Whether each is at the target fidelity. Those alone decide on the parts.
        inputs: Their inputs.
    """

    runs: Sequence[RunValues]
    fitted: np.ndarray
    inputs: InputDistribution
    _columns: list[Column] = field(default_factory=list, init=False)

    def split(self, tree: Node) -> Parts:
        """Return the parts of a formula."""
        return Parts(self._columns, self._of_leaves(tree))

    def _of_leaves(self, tree: Node) -> Function:
        return functions.OfLeaves(tree, {leaf: self._leaf(leaf) for leaf in formula.leaves(tree)})

    def _values(self, node: Node, *, reduced: bool = False) -> list[Any]:
        return [value_of(node, run, reduced=reduced) for run in self.runs]

    def _leaf(self, leaf: Leaf) -> Function:
        if isinstance(leaf, Reduction):
            return self._reduction(leaf)
        if leaf.name in self.inputs.names:
            position = None if leaf.key is None else self.inputs.position(leaf.name, leaf.key)
            return functions.Input(self.inputs.names.index(leaf.name), position)
        name = leaf.name if leaf.key is None else None
        return self._part(Column(formula.written(leaf), np.array(self._values(leaf)), name))

    def _part(self, column: Column) -> Function:
        if not np.ptp(column.values[self.fitted]):
            return functions.Constant(float(column.values[self.fitted][0]))
        known = [np.array_equal(column.values, each.values) for each in self._columns]
        if not any(known):
            self._columns.append(column)
        return functions.Part([*known, True].index(True))

    def _reduction(self, node: Reduction) -> Function:
        if node.kind in formula.SUMS:
            return self._sum(node)
        sign, (argument, is_absolute) = formula.EXTREMES[node.kind], node.without_abs()
        # The two signs are parts of their own, so that neither has a kink at 0.
        arguments = [argument, Call("neg", (argument,))] if is_absolute else [argument]
        curves = [self._values(each, reduced=True) for each in arguments]
        index = common_index(curves[0])
        matrix = np.hstack([_extremes_on(index, each, sign) for each in curves])
        terms = []
        for group in _contending_groups(matrix[self.fitted]):
            labels, named = [], _governing_columns(matrix, group)
            for k, each in enumerate(arguments):
                if len(own := named[named // len(index) == k] % len(index)):
                    labels.append(_label(each, index, own))
            terms.append(self._part(Column(", ".join(labels), sign * matrix[:, group].max(1))))
        return functions.Extreme(terms, sign)

    def _sum(self, node: Reduction) -> Function:
        curves = self._values(node.argument, reduced=True)
        index = common_index(curves)
        rows = []
        for curve in curves:
            weighted = curve.values * formula.sum_weights(node.kind, curve.index)
            rows.append(_gathered(weighted, curve.index, index))
        matrix = np.array(rows)
        groups = [np.arange(len(index))]  # the terms of a long sum say no more than the sum
        if len(index) <= MOST_PARTS:
            groups = np.split(groups[0], len(index))
        terms = [
            self._part(Column(_label(node.argument, index, group), matrix[:, group].sum(1)))
            for group in groups
        ]
        return functions.Sum(terms, [1.0] * len(terms))


class ComponentSplitter(Splitter):
    """Splits one formula, by components. One more part holds what they leave out."""

    def split(self, tree: Node) -> Parts:
        function, exact = self._of_leaves(tree), np.array(self._values(tree))
        values = [torch.from_numpy(each.values)[None] for each in self._columns]
        points = self.inputs.positions(run.numbers for run in self.runs)
        rest = exact - function(values, points)[0].numpy()
        if not abs(rest).max() <= _ROUNDING * np.ptp(exact):
            function = functions.Sum([function, self._part(Column("the rest", rest))], [1.0, 1.0])
        return Parts(self._columns, function)

    def _reduction(self, node: Reduction) -> Function:
        curves = self._values(node.argument, reduced=True)
        index = common_index(curves)
        kept, weights = evenly(len(index), _ENTRIES), None
        if sign := formula.EXTREMES.get(node.kind):
            kept = _possible_extremes(sign * on_index(index, curves)[self.fitted])
        else:
            gathered = _gathered(formula.sum_weights(node.kind, index), np.arange(len(index)), kept)
            weights = torch.from_numpy(gathered)
        arrays: dict[Leaf, functions.InputEntries] = {}
        matrices, numbers = {}, {}
        for leaf in formula.leaves(node.argument):
            if not isinstance(value_of(leaf, self.runs[0], reduced=True), Curve):
                numbers[leaf] = self._leaf(leaf)
            elif isinstance(leaf, Variable) and leaf.name in self.inputs.arrays:
                arrays[leaf] = self._entries(leaf.name, index[kept].astype(int))
            else:
                matrices[leaf] = on_index(index, self._values(leaf, reduced=True))
        scores, vectors = self._components(matrices, kept) if matrices else ([], {})
        return functions.Expansion(node, scores, vectors, arrays, numbers, weights)

    def _entries(self, name: str, entries: np.ndarray) -> functions.InputEntries:
        array = self.inputs.arrays[name]
        count = len(array.names)
        values = array.field or Field(np.zeros(count), np.eye(count), 0.0)
        modes = np.zeros((self.inputs.dim, len(entries)))
        modes[[self.inputs.names.index(each) for each in array.names]] = values.modes[:, entries]
        mean = torch.from_numpy(values.mean[entries])
        return functions.InputEntries(mean, torch.from_numpy(modes), values.is_lognormal)

    def _components(
        self, matrices: Mapping[Leaf, np.ndarray], kept: np.ndarray
    ) -> tuple[list[Function], dict[Leaf, tuple[torch.Tensor, torch.Tensor]]]:
        """Return the scores of some vectors, and each one's means and components where `kept`.

        Vectors in one formula share their components, and so keep their dependence.
        """
        scales = [np.ptp(each[self.fitted], axis=0).max() or 1.0 for each in matrices.values()]
        joined = np.hstack([m / scale for m, scale in zip(matrices.values(), scales, strict=True)])
        mean, components, scores = principal_components(joined, self.fitted, MOST_PARTS)
        blocks, vectors = np.hsplit(np.vstack([mean, components]), len(matrices)), {}
        for leaf, scale, block in zip(matrices, scales, blocks, strict=True):
            own = torch.from_numpy(scale * block[:, kept])
            vectors[leaf] = own[0], own[1:]
        names = ", ".join(map(formula.written, matrices))
        columns = (Column(f"{names}, component {k}", s) for k, s in enumerate(scores.T, 1))
        return list(map(self._part, columns)), vectors


def on_index(index: np.ndarray, curves: Sequence[Curve]) -> np.ndarray:
    """Return a row for each curve. A label that one lacks gets the mean of the others."""
    matrix = np.array([each.on(index) for each in curves])
    return np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)


def principal_components(
    matrix: np.ndarray, fitted: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `T` means, `r x T` components and `n x r` scores of an `n x T` matrix."""
    mean = matrix[fitted].mean(0)
    _, sizes, components = np.linalg.svd(matrix[fitted] - mean, full_matrices=False)
    components = components[: np.clip(np.sum(sizes > _ROUNDING * sizes[0]), 1, most)]
    # The sign of a component is arbitrary, and would otherwise differ between machines.
    components *= np.where(components.max(1) >= -components.min(1), 1, -1)[:, None]
    return mean, components, (matrix - mean) @ components.T


def _extremes_on(index: np.ndarray, curves: Sequence[Curve], sign: int) -> np.ndarray:
    """Return a row of `sign` times each curve. No peak is lost between the places of `index`."""
    rows = []
    for curve in curves:
        row = np.nan_to_num(sign * curve.on(index), nan=(sign * curve.values).min())
        if not curve.has_index(index):
            np.maximum.at(row, positions(curve.index, index), sign * curve.values)
        rows.append(row)
    return np.array(rows)


def _gathered(values: np.ndarray, places: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Add up each value at the entry of `index` that is nearest to its place."""
    return np.bincount(positions(places, index), values, len(index))


def _contending_groups(matrix: np.ndarray) -> list[np.ndarray]:
    """Return groups of those columns that are, or come near to being, the greatest of a row."""
    matrix = matrix / (abs(matrix).max() or 1.0)
    spread, shortfall = matrix.std(0), (matrix.max(1, keepdims=True) - matrix).min(0)
    contenders = np.flatnonzero(shortfall <= _NEAR * spread)
    if matrix.shape[1] <= MOST_PARTS // 2:
        contenders = np.arange(matrix.shape[1])
    if len(contenders) <= MOST_PARTS:
        return np.split(contenders, len(contenders))
    shapes = ((matrix - matrix.mean(0)) / (spread + 1e-300))[:, contenders].T
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # of equal columns
        labels = KMeans(MOST_PARTS, n_init=2, random_state=0).fit_predict(shapes)
    return sorted((contenders[labels == k] for k in np.unique(labels)), key=min)


def _governing_columns(matrix: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return those of a group's columns that have governed, or else those that have led it."""
    governing = np.intersect1d(matrix.argmax(1), group)
    return governing if len(governing) else np.unique(group[matrix[:, group].argmax(1)])


def _possible_extremes(matrix: np.ndarray) -> np.ndarray:
    """Return at most `_ENTRIES` columns at which rows like these are at their greatest."""
    if matrix.shape[1] <= _ENTRIES:
        return np.arange(matrix.shape[1])
    mixtures = np.random.default_rng(0).normal(size=(_SIMULATED, len(matrix)))
    simulated = matrix.mean(0) + 2 * mixtures @ (matrix - matrix.mean(0)) / np.sqrt(len(matrix))
    found = np.unique(np.r_[matrix.argmax(1), simulated.argmax(1)])
    return found[evenly(len(found), _ENTRIES)]


def _label(node: Node, index: np.ndarray, entries: np.ndarray) -> str:
    """Name some entries of a vector: each of a few, or else the range that they lie in."""
    names = as_index(index)[entries]
    if isinstance(node, Variable):
        node = Variable(node.name)
    if len(entries) > _MOST_NAMED and not is_labelled(index):
        return formula.written(node) + formula.written_key((names[0], names[-1]))
    shown = [x if isinstance(x, str) else f"{x:.6g}" for x in names[:_MOST_NAMED].tolist()]
    more = f" and {len(entries) - _MOST_NAMED} more" if len(entries) > _MOST_NAMED else ""
    return f"{formula.written(node)}[{', '.join(shown)}{more}]"
