import math

import numpy as np
import pytest

from botorch_extreme.core.ranges import ANY
from botorch_extreme.runs.screening import screen

USUAL = [3.1, 4.0, 2.2, 5.9, 3.3, 4.7, 2.9]


@pytest.mark.parametrize(
    ("wild", "verdict"),
    [
        ([1e160], "absurd"),
        ([1e30, -1e300], "absurd"),
        ([1e6], "suspect"),
        ([-999, -999, -999], "suspect"),
        ([800, 1e5], "suspect"),
        ([20], None),
        ([500, 600, 700], None),
    ],
)
def test_verdicts(wild, verdict):
    found = screen(np.array([*USUAL, math.nan, *wild]), ANY)
    for kind in ("absurd", "suspect"):
        assert list(getattr(found, kind)) == [False] * 8 + [kind == verdict] * len(wild)


def test_a_range_decides():
    values = np.array([*USUAL, 1e20, -1.0])
    found = screen(values, (0, 1e21))
    assert list(np.flatnonzero(found.left_out)) == [8]
    assert not found.suspect.any()


def test_a_first_exceedance_of_a_plateau_is_never_left_out():
    for rest in ([0] * 9, [0, 0, 0, 1e-16, 3e-17, 0], [1e-40, 1e-30, 1e-35]):
        assert not screen(np.array([*rest, 2e8]), ANY).left_out.any()


def test_the_long_tails_that_a_study_seeks_are_not_wild():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        scores = rng.uniform(-5, 5, rng.integers(12, 60))  # a study spreads its runs over the tails
        shape = rng.choice(
            [np.exp(scores), np.exp(3 * scores), scores**3, np.maximum(scores, 0) ** 4]
        )
        found = screen(shape * 10.0 ** rng.integers(-20, 20), ANY)
        assert not found.left_out.any()
        alarms += found.suspect.any()
    assert alarms <= 3
