"""The surrogate of a quantity, in which models of its parts compete with a model of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from botorch.models.model import Model

from botorch_extreme.core.fidelities import Fidelities
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.combined import CombinedModel
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.combination import Combination
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.quantities.functions import Applied, Guarded, Part, Sum
from botorch_extreme.quantities.parts import Column, ComponentSplitter, Parts, Splitter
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
_PROBES = 256


class QuantitySurrogate:
    """Fits a model of any column of a table: an output, or a quantity.

    A formula has up to three rivals: a model of the whole, and the two ways to split it into parts.
    The whole and the better split are weighted by their leave-one-out errors. Those come from quick
    models, since the full search adapts to the runs so well that its errors would favour the whole.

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
        whole = Parts([Column(output, own.results[output][:, 0].numpy())], Part(0))
        weights = self._weights(own, output, [whole, *rivals]) if rivals else np.ones(1)
        if weights[0] == 1:
            return self._derived.model(runs, output, steering=steering)
        return self._of_parts(own, output, _mixture([whole, *rivals], weights), steering)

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
    def _weights(self, runs: RunTable, output: str, rivals: Sequence[Parts]) -> np.ndarray:
        """Weigh the rivals by their errors, each relative to the others' at the same run."""
        probes, _ = self._inputs.integration_points(_PROBES)
        y = runs.observations(output)[1].numpy()
        errors = np.full((len(rivals), len(y)), np.nan)
        for row, rival in zip(errors, rivals, strict=True):
            response = self._quickly(runs, output, rival)
            if response.left_out and response.predict(probes).isfinite().all():
                row[:] = abs(response.left_out.predicted - y) / np.ptp(y) + 1e-9
        if not (is_usable := np.isfinite(errors).all(1))[0]:
            return np.eye(len(rivals))[0]
        weights, errors = np.zeros(len(rivals)), errors[is_usable]
        weights[is_usable] = (errors / errors.mean(0)).mean(1) ** -_SHARPNESS
        weights[1:][weights[1:] < weights[1:].max()] = 0  # one split is enough, at half the cost
        weights[weights < _LEAST_WEIGHT * weights.max()] = 0
        return weights / weights.sum()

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


def _mixture(rivals: Sequence[Parts], weights: np.ndarray) -> Parts:
    """Return the parts of the weighted mean of some rivals. One that they share is kept once."""
    columns: dict[bytes, Column] = {}
    terms = []
    for k in np.flatnonzero(weights).tolist():
        keys = [column.values.tobytes() for column in rivals[k].columns]
        for key, column in zip(keys, rivals[k].columns, strict=True):
            columns.setdefault(key, column)
        terms.append(Applied(rivals[k].function, [Part(list(columns).index(key)) for key in keys]))
    return Parts(list(columns.values()), Sum(terms, weights[weights > 0].tolist()))
