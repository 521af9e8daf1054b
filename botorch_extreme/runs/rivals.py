"""The surrogate of a quantity, in which models of its parts compete with a model of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from botorch.models.model import Model

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.fidelities import Fidelities
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.combined import CombinedModel
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.combination import Combination
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.quantities.functions import Applied, Function, Guarded, Part, Sum
from botorch_extreme.quantities.parts import Column, ComponentSplitter, Parts, Splitter
from botorch_extreme.quantities.pooling import Pooled
from botorch_extreme.runs.derived import MARGIN, run_values
from botorch_extreme.runs.details import long_vectors
from botorch_extreme.runs.surrogates import Surrogate
from botorch_extreme.runs.table import RunTable

_MOST_COLUMNS = 24  # a formula with more parts than this is modelled as a whole
_THOROUGH = 2  # parts that get the full search for a model, while a run is chosen
_MINOR = 0.1  # a part with less than this share of the variance at every run gets a quick model
_SHARPNESS = 3.0  # a rival's weight is its relative error to the power of minus this
_LEAST_WEIGHT = 0.15  # of the best rival's
_REACH = 1e3  # how far past the results a prediction may go, in their ranges
_PROBES = 2048  # enough for rough quantiles far into both tails


class QuantitySurrogate:
    """Fits a model of any column of a table: an output, or a quantity.

    A formula has up to three rivals: a model of the whole, and the two ways to split it into parts.
    The whole and the better split are pooled, with weights from their leave-one-out errors. Those
    come from quick models, since the full search adapts to the runs so well that its errors would
    favour the whole.

    Args:
        inputs: The distribution of the inputs.
        outputs: Fits the outputs.
        derived: Fits quantities and their parts.
        quick: Does the same with less effort. None models every quantity as a whole.
    """

    def __init__(
        self,
        inputs: InputDistribution,
        outputs: Surrogate,
        derived: Surrogate,
        quick: Surrogate | None,
    ) -> None:
        self._inputs, self._outputs, self._derived, self._quick = inputs, outputs, derived, quick

    def fidelities(self, levels: list[int]) -> Fidelities:
        return self._outputs.fidelities(levels)

    def model(self, runs: RunTable, output: str, *, steering: bool = False) -> Model:
        if output not in runs.quantities:
            return self._outputs.model(runs, output, steering=steering)
        own = _with_values(runs, output)
        rivals = self._splits(own, output) if self._quick and own.varies(output) else []
        if rivals and output == MARGIN:  # its parts are the very models that judge each limit
            return self._of_parts(own, output, rivals[0], steering)
        if rivals and (parts := self._joined(own, output, rivals, steering)):
            return self._of_parts(own, output, parts, steering)
        return self._derived.model(runs, output, steering=steering)

    def response(self, model: Model, runs: RunTable) -> Response:
        """Return the response of one of its models, at the table's target fidelity."""
        (response,) = responses(model, Space(self._inputs, self.fidelities([runs.target])))
        return response

    def groups(self, runs: RunTable, output: str) -> Parts | None:
        """Return a formula's parts by groups, if it is a formula and has any."""
        parts = self._split(Splitter, _with_values(runs, output), output)
        return parts if parts and parts.columns else None

    def models_of(
        self, runs: RunTable, output: str, parts: Parts, *, steering: bool = False
    ) -> list[Model]:
        """Return a model of each part of a quantity or a curve. Minor parts get quick ones."""
        runs, fitters = _with_values(runs, output), [self._derived] * len(parts.columns)
        if self._quick and output in runs.results and output != MARGIN:
            shares = self._quickly(runs, output, parts).shares
            for rank, k in enumerate(np.argsort(-shares.mean(1), kind="stable")):
                if shares[k].max() < _MINOR or (steering and rank >= _THOROUGH):
                    fitters[k] = self._quick
        pairs = zip(parts.columns, fitters, strict=True)
        return [self._fit(runs, output, column, by, steering) for column, by in pairs]

    def _split(self, kind: type[Splitter], runs: RunTable, output: str) -> Parts | None:
        if output not in runs.quantities or (tree := runs.quantities[output].tree) is None:
            return None
        fitted = (runs.levels == runs.target).numpy()
        values = run_values(runs, runs.quantities[output], self._inputs)
        return kind(values, fitted, self._inputs).split(tree)

    def _splits(self, runs: RunTable, output: str) -> list[Parts]:
        """Return the distinct ways to split a quantity into parts that can be modelled."""
        if any(long_vectors(runs, output, self._inputs)):  # they guide the whole's model instead
            return []
        whole = runs.results[output][:, 0].numpy()
        found: dict[bytes, Parts] = {}
        levels = [(runs.levels == level).numpy() for level in runs.used_levels]
        for kind in (Splitter, ComponentSplitter):
            if (parts := self._split(kind, runs, output)) and parts.columns:
                values = np.array([column.values for column in parts.columns])
                varies = all(np.ptp(values[:, rows], axis=1).min() > 0 for rows in levels)
                is_few = len(values) <= _MOST_COLUMNS or output == MARGIN
                is_whole = np.array_equal(values, [whole]) and not parts.columns[0].name
                if varies and is_few and not is_whole and np.isfinite(values).all():
                    found.setdefault(values.tobytes(), parts)
        return list(found.values())

    def _fit(
        self, runs: RunTable, output: str, column: Column, by: Surrogate, steering: bool
    ) -> Model:
        if column.name is not None and by is self._derived:
            return self.model(runs, column.name, steering=steering)
        name = column.name or output
        if column.name is None and column.label != output:
            table = torch.from_numpy(np.c_[column.values, np.full(len(runs), np.nan)])
            if output in runs.results:  # the parts of an exact result are exact
                table[runs.results[output][:, 1] == 0, 1] = 0.0
            name = f"{output}: {column.label}"
            runs = replace(runs, results=runs.results | {name: table})
        return by.model(runs, name, steering=steering)

    def _quickly(self, runs: RunTable, output: str, parts: Parts) -> Combination:
        assert self._quick is not None
        models = [self._fit(runs, output, each, self._quick, False) for each in parts.columns]
        model = CombinedModel.of(models, parts.function, runs.observations(output)[0])
        response = self.response(model, runs)
        assert isinstance(response, Combination)
        return response

    @torch.no_grad()
    def _joined(
        self, runs: RunTable, output: str, splits: Sequence[Parts], steering: bool
    ) -> Parts | None:
        """Return the parts of the whole and the better split, or None if the whole is enough."""
        whole = Parts([Column(output, runs.results[output][:, 0].numpy())], Part(0))
        rivals, y = [whole, *splits], runs.observations(output)[1].numpy()
        probes, masses = self._inputs.integration_points(_PROBES)
        errors, predictions = np.full((len(rivals), len(y)), np.nan), []
        for row, rival in zip(errors, rivals, strict=True):
            response = self._quickly(runs, output, rival)
            predictions.append(as_array(response.predict(probes)))
            if response.left_out and np.isfinite(predictions[-1]).all():
                row[:] = abs(response.left_out.predicted - y) / np.ptp(y) + 1e-9
        weights = _weights(errors)
        if len(used := np.flatnonzero(weights).tolist()) == 1:
            return None if used == [0] else rivals[used[0]]
        columns, functions = _sharing_parts([rivals[k] for k in used])
        if steering:  # the plain mean chooses better runs
            return Parts(columns, Sum(functions, weights[used].tolist()))
        answer = WeightedSample(weights[used] @ np.array(predictions)[used], as_array(masses))
        return Parts(columns, Pooled.of(functions, weights[used].tolist(), answer))

    def _of_parts(self, runs: RunTable, output: str, parts: Parts, steering: bool) -> Model:
        models = self.models_of(runs, output, parts, steering=steering)
        X, y, _ = runs.observations(output)
        reach = _REACH * float(y.max() - y.min())
        middle = float(y.median())
        return CombinedModel.of(
            models, Guarded(parts.function, middle - reach, middle, middle + reach), X
        )


def _with_values(runs: RunTable, output: str) -> RunTable:
    """Return the runs that have a value for a column, at the fidelities where that varies."""
    runs = runs.take(runs.has(output))
    return runs.informative([output]) if output in runs.results else runs


def _weights(errors: np.ndarray) -> np.ndarray:
    """Weigh the whole and its splits by a row of errors each, relative to the others' at each run.

    A rival whose errors are unknown gets no weight. If that is the whole, no other does.
    """
    if not (is_usable := np.isfinite(errors).all(1))[0]:
        return np.eye(len(errors))[0]
    weights, errors = np.zeros(len(errors)), errors[is_usable]
    weights[is_usable] = (errors / errors.mean(0)).mean(1) ** -_SHARPNESS
    weights[1:][weights[1:] < weights[1:].max()] = 0  # one split is enough, at half the cost
    weights[weights < _LEAST_WEIGHT * weights.max()] = 0
    return weights / weights.sum()


def _sharing_parts(rivals: Sequence[Parts]) -> tuple[list[Column], list[Function]]:
    """Return the distinct parts of some rivals, and each rival as a function of those."""
    columns: dict[bytes, Column] = {}
    functions: list[Function] = []
    for rival in rivals:
        keys = [column.values.tobytes() for column in rival.columns]
        for key, column in zip(keys, rival.columns, strict=True):
            columns.setdefault(key, column)
        functions.append(Applied(rival.function, [Part(list(columns).index(key)) for key in keys]))
    return list(columns.values()), functions
