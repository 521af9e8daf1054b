import numpy as np
import pandas as pd
import pytest

from botorch_extreme.problems import (
    PAPER_SEA_STATES,
    Column,
    Platform,
    RegularWave,
    WaveGroup,
    wavenumber,
)

WATER = {"period": 10.0, "depth": 62.0}
PLATFORM = Platform.from_paper()


@pytest.mark.parametrize(
    "platform",
    [
        PLATFORM,
        Platform(
            base=PLATFORM.base, columns=[Column(heights=[0], diameters=[30], x=120.0)], period=10.0
        ),
    ],
    ids=["paper", "far column"],
)
@pytest.mark.parametrize(("length", "amplitude"), [(15.0, 4.0), (60.0, 16.0), (500.0, 9.0)])
def test_the_peak_is_that_of_a_long_fine_history(platform, length, amplitude):
    group = WaveGroup(length=length, amplitude=amplitude, **WATER)
    history = platform.base.loads(group, times := np.arange(-50, 50, 0.04))
    history += sum(column.loads(group, times) for column in platform.columns)
    peaks = platform(length=length, amplitude=amplitude)
    assert [peaks["force"], peaks["moment"]] == pytest.approx(np.abs(history).max(axis=0), rel=2e-4)


def test_a_long_group_loads_as_a_regular_wave():
    history = PLATFORM.loads(RegularWave(amplitude=8.0, **WATER), np.arange(0, 10, 0.01))
    peaks = PLATFORM(length=1e5, amplitude=8.0)
    assert [peaks["force"], peaks["moment"]] == pytest.approx(np.abs(history).max(axis=0), rel=1e-4)
    assert PLATFORM(length=100.0, amplitude=0.0) == {"force": 0.0, "moment": 0.0}


def test_the_batch_matches_single_runs_by_name():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame(
        {"amplitude": rng.uniform(1, 18, 700), "length": 15 + rng.exponential(30, 700)},
        index=np.arange(700) + 5,
    )
    loads = PLATFORM.evaluate(groups)
    for row in groups.index[::70]:
        assert loads.loc[row].to_dict() == pytest.approx(PLATFORM(**groups.loc[row]), rel=1e-5)


def test_the_load_does_not_ripple():
    length = np.geomspace(30, 300, 200)
    loads = np.log(PLATFORM.evaluate(np.column_stack([length, np.linspace(4, 15, 200)])))
    assert np.abs(np.diff(loads, 4, axis=0)).max() < 1e-4


def test_groups_give_the_extreme_force_of_the_whole_irregular_sea():
    sea, dt, seconds = PAPER_SEA_STATES[0], 0.5, 1800
    record = sea.surface(200 * int(seconds / dt), dt=dt, seed=0)
    k = wavenumber(2 * np.pi * np.fft.rfftfreq(len(record), dt)[1:], depth=62.0)
    force = np.fft.irfft(np.fft.rfft(record) * np.r_[0, PLATFORM.base.transfer(k)[:, 0].conj()])
    direct = np.quantile(np.abs(force).reshape(200, -1).max(axis=1), np.exp(-1))

    groups = sea.groups(waves=8000, seed=0)
    peaks = Platform(base=PLATFORM.base, columns=[], period=10.0).evaluate(groups.table)["force"]
    chance = 365.25 * 86400 / (groups.rate * seconds)
    assert peaks.quantile(1 - chance) == pytest.approx(direct, rel=0.1)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="length must be positive"):
        PLATFORM(length=-1.0, amplitude=1.0)
    with pytest.raises(ValueError, match=r"amplitude\[1\] must be zero or more"):
        PLATFORM.evaluate([[50.0, 1.0], [500.0, -1.0]])
    with pytest.raises(ValueError, match="needs the columns"):
        PLATFORM.evaluate(pd.DataFrame({"L": [1.0], "A": [1.0]}))
    with pytest.raises(ValueError, match="below the column's foot"):
        PLATFORM(length=100.0, amplitude=80.0)
