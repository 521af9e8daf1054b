import numpy as np
import pandas as pd
import pytest

from botorch_extreme.problems import (
    PAPER_SEA_STATES,
    WaveGroup,
    detect_groups,
    find_groups,
    group_velocity,
)

SEA = PAPER_SEA_STATES[0]
K, STEP = 2 * np.pi / SEA.wavelength, 5.0
WATER = {"period": SEA.period, "depth": SEA.depth}


def planted(seed, count=12):
    """Groups of 0.5 to 5 wavelengths, at any phase, and a record that holds them."""
    rng = np.random.default_rng(seed)
    length = SEA.wavelength * 0.5 * 10 ** rng.uniform(size=count)
    amplitude, phase = rng.uniform(4, 12, count), rng.uniform(0, 2 * np.pi, count)
    position = np.cumsum(12 * length) - 6 * length
    x = np.arange(0, 12 * length.sum(), STEP)[:, None]
    envelopes = amplitude / np.cosh(np.clip((x - position) / length, -50, 50))
    truth = pd.DataFrame({"position": position, "length": length, "amplitude": amplitude})
    return truth, (envelopes * np.cos(K * x + phase)).sum(axis=1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_planted_groups_are_recovered_within_five_percent(seed, noise):
    truth, record = planted(seed)
    record += noise * np.random.default_rng(seed).normal(size=len(record))
    found = find_groups(record, step=STEP, wave=SEA.wavelength)
    found = found[found["amplitude"] > 2]  # ripples on the flanks count as low groups
    for name in ("length", "amplitude"):
        assert found[name].to_numpy() == pytest.approx(truth[name], rel=0.05)
    assert (abs(found["position"].to_numpy() - truth["position"]) < 0.05 * truth["length"]).all()


def test_units_datum_and_tide_do_not_matter():
    record = SEA.surface(5000, dx=STEP, seed=0)
    plain = find_groups(record, step=STEP, wave=SEA.wavelength)
    tide = 62 + np.linspace(0, 3, len(record))
    scaled = find_groups(1e-9 * (record + tide), step=1e3 * STEP, wave=1e3 * SEA.wavelength)
    assert scaled.to_numpy() / [1e3, 1e3, 1e-9, 1] == pytest.approx(plain.to_numpy())


def test_groups_of_a_random_sea_do_not_overlap():
    found = find_groups(SEA.surface(20_000, dx=STEP, seed=0), step=STEP, wave=SEA.wavelength)
    position, length = found["position"].to_numpy(), found["length"].to_numpy()
    assert len(found) > 100
    assert (np.diff(position) >= length[1:] + length[:-1]).all()


def test_a_poor_fit_and_a_group_cut_by_the_end_are_dropped():
    x = np.arange(4000) * STEP
    shape = 5 / np.cosh((x - 5000) / 300) + 5 / np.cosh((x - x[-1] + 100) / 300)
    # Three narrow groups in a row also respond as one long group, which no sech fits.
    shape += sum(3 / np.cosh((x - centre) / 60) for centre in (11_000, 11_600, 12_200))
    found = find_groups(shape * np.cos(K * x), step=STEP, wave=SEA.wavelength)
    positions = found.query("amplitude > 0.5")["position"].to_numpy()
    assert positions == pytest.approx([5000, 11_000, 11_600, 12_200], abs=10)


def test_records_in_time_give_lengths_in_metres_and_the_rate():
    times = np.arange(-600, 600, 0.5)
    groups = WaveGroup(length=[200.0, 300.0, 400.0], amplitude=[3.0, 5.0, 4.0], **WATER)
    records = groups.elevation(times)
    found = detect_groups([records[0], pd.Series(records[1:].ravel())], dt=0.5, **WATER)
    high = found.table.query("amplitude > 0.1").to_numpy()
    assert high == pytest.approx(np.array([[200, 3], [300, 5], [400, 4]]), rel=0.02)
    assert found.names == ["length", "amplitude"]
    assert found.rate == pytest.approx(len(found.table) * 24 * 365.25)  # an hour of records


def test_the_rate_of_a_snapshot_is_that_of_groups_passing_a_point():
    record = SEA.surface(5000, dx=STEP, seed=0)
    found = detect_groups(record, dx=STEP, **WATER)
    years = 5000 * STEP / group_velocity(K, depth=SEA.depth) / (365.25 * 86400)
    assert found.rate == pytest.approx(len(found.table) / years)


@pytest.mark.parametrize(
    ("records", "spacing", "error", "message"),
    [
        (np.ones(500), {}, ValueError, "one of dx"),
        (np.ones(500), {"dt": 5.0}, ValueError, "2 points in a wave"),
        (np.ones(20), {"dt": 1.0}, ValueError, "at least four waves"),
        (np.ones(500), {"dt": 1.0}, ValueError, "hold 0 wave groups"),
        (np.zeros(500), {"dt": 1.0}, ValueError, "hold 0 wave groups"),
        ([], {"dt": 1.0}, ValueError, "hold 0 wave groups"),
        ([np.ones(500), [0, np.nan]], {"dt": 1.0}, ValueError, r"records\[1\]\[1\] must be finite"),
        (pd.DataFrame({"t": [0], "z": [0]}), {"dt": 1.0}, TypeError, "such as a column"),
    ],
)
def test_bad_records_are_refused(records, spacing, error, message):
    with pytest.raises(error, match=message):
        detect_groups(records, **spacing, **WATER)
