import numpy as np
import pytest
from scipy import integrate, signal, stats

from botorch_extreme.problems import PAPER_SEA_STATES, SeaState, angular_frequency

SEA = PAPER_SEA_STATES[0]


def test_the_papers_levels():
    assert [round(sea.alpha, 3) for sea in PAPER_SEA_STATES] == [0.060, 0.100]


@pytest.mark.parametrize("gamma", [1.0, 2.0, 3.3, 7.0])
def test_the_spectrum_has_its_height_and_peak(gamma):
    sea, f = SeaState(height=5.0, period=8.0, depth=np.inf, gamma=gamma), np.arange(8000) / 4000
    assert 4 * np.sqrt(np.trapezoid(sea.spectrum(f), f)) == pytest.approx(5.0, rel=0.01)
    assert f[sea.spectrum(f).argmax()] == 1 / 8


@pytest.mark.parametrize("sea", PAPER_SEA_STATES)
@pytest.mark.parametrize("spacing", [{"dx": 5.0}, {"dx": 40.0}, {"dt": 0.5}, {"dt": 4.0}], ids=str)
def test_surfaces_are_gaussian_with_the_stated_height(sea, spacing):
    surface = sea.surface(200_000, seed=0, **spacing)
    assert surface.shape == (200_000,)
    assert 4 * surface.std() == pytest.approx(sea.height, rel=0.02)
    assert stats.kurtosis(surface) == pytest.approx(0, abs=0.1)


def test_a_record_has_the_spectrum():
    f, density = signal.welch(SEA.surface(400_000, dt=1.0, seed=1), nperseg=512)
    band = (f > 0.08) & (f < 0.3)
    assert density[band] == pytest.approx(SEA.spectrum(f[band]), rel=0.12)


def test_a_snapshot_has_the_spectrum_in_shallow_water():
    sea = SeaState(height=2.0, period=10.0, depth=12.0)
    cycles, density = signal.periodogram(sea.surface(400_000, dx=3.0, seed=1), fs=1 / 3.0)
    for k in (0.06, 0.08, 0.15):
        f = angular_frequency(k, depth=12.0) / (2 * np.pi)
        below = density[2 * np.pi * cycles < k].sum() * cycles[1]
        assert below == pytest.approx(integrate.quad(sea.spectrum, 0, f)[0], rel=0.05)


def test_short_records_have_the_right_variance_and_unrelated_ends():
    rng = np.random.default_rng(0)
    records = np.array([SEA.surface(60, dt=1.0, seed=rng) for _ in range(500)])
    assert 4 * records.std() == pytest.approx(SEA.height, rel=0.04)
    assert abs(np.corrcoef(records[:, 0], records[:, -1])[0, 1]) < 0.15


def test_a_seed_fixes_the_groups():
    first, again, other = (SEA.groups(waves=300, seed=seed).table for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="height must be positive"):
        SeaState(height=-1.0, period=10.0, depth=62.0)
    with pytest.raises(ValueError, match="gamma must be from 1 to 7"):
        SeaState(height=1.0, period=10.0, depth=62.0, gamma=30.0)
    with pytest.raises(ValueError, match="one of dx"):
        SEA.surface(100, dx=1.0, dt=1.0)
    with pytest.raises(TypeError, match="whole number"):
        SEA.surface(1e3, dt=1.0)
    with pytest.raises(ValueError, match="too long"):
        SEA.surface(100, dt=1e-9)
    with pytest.raises(ValueError, match="limit"):
        SEA.groups(waves=10**9)
