"""Return levels by storm, where the extremes of a record come in clusters."""

from __future__ import annotations

import numpy as np
import torch

from botorch_extreme.inputs.records.serial import storm_length
from botorch_extreme.propagation.propagation import Propagation

_ROUNDS = 4  # the length of a storm depends only weakly on the probability


def by_storm(propagation: Propagation, probability: np.ndarray) -> np.ndarray:
    """Return the probability for one event of the level that so many storms pass for each event.

    The storms are those of the output, as the model predicts it along the record.
    """
    if (history := propagation.inputs.in_order_of_time()) is None:
        raise ValueError(
            "Storms are counted in one record whose rows are in order of time, and in which "
            "extremes come in clusters. These inputs have none, so use by='event'."
        )
    noise = np.random.default_rng(0).standard_normal(
        (len(history.X), int(propagation.space.has_noise))
    )
    values, found = propagation.predict(torch.from_numpy(np.c_[history.X, noise])), probability
    for _ in range(_ROUNDS):
        found = (probability * storm_length(values, history, found)).clip(max=0.5)
    return np.maximum(found, probability)
