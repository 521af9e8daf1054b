"""How the answers that were asked for moved as runs were added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.distribution import propagation_of
from botorch_extreme.report.subject import Subject

_REFITS = 5
_REFITS_OF_A_SYSTEM = 3  # since each of its limits needs them


class Question(NamedTuple):
    """A statistic to follow, such as "sf" at a limit or "isf" at a probability, and its label."""

    label: str
    statistic: str
    at: float


@dataclass(frozen=True)
class Convergence:
    """One question's answers from the first so many runs, and the band of the last of them."""

    question: Question
    runs: list[int]
    values: list[float]
    band: tuple[float, float]


@torch.no_grad()
def convergence(
    subject: Subject, distribution: OutputDistribution, questions: Sequence[Question]
) -> list[Convergence]:
    """Refit the surrogate on the first k runs at the target fidelity, for a handful of k.

    Each refit is integrated on the few points of the final answer's bands. The error of those
    points is known for the final answer, and is taken off each of the others too.
    """
    runs, name = subject.table.as_history(), distribution.name
    propagation = propagation_of(distribution)
    first = min(max(subject.least_runs, runs.count // 4), runs.count)
    refits = min(_REFITS, _REFITS_OF_A_SYSTEM) if subject.has_margin else _REFITS
    sizes = np.unique(np.linspace(first, runs.count, refits + 1).round().astype(int)).tolist()
    sizes = [k for k in sizes[:-1] if runs.first(k).varies(name)]
    samples = []
    for k in sizes:
        surrogate = subject.earlier(k)
        response = surrogate.response(surrogate.model(runs.first(k), name, steering=True), runs)
        predicted = propagation.sample_of(response.predict(propagation.band_points))
        samples.append(predicted.clipped(*propagation.ends))
    found = []
    for question in questions:
        _, statistic, at = question
        final, *values = (
            float(getattr(each, statistic)(at))
            for each in (
                propagation.answer,
                *samples,
                propagation.reference.clipped(*propagation.ends),
            )
        )
        if statistic in ("ppf", "isf"):
            values = [value + final - values[-1] for value in values]
        else:
            values = [value * final / values[-1] if values[-1] else value for value in values]
        low, high = distribution.band(statistic, at)
        found.append(Convergence(question, [*sizes, runs.count], values, (float(low), float(high))))
    return found
