"""Inputs that are fitted to a record. Times are CPU seconds on one thread.

python -m benchmarks.records [levels] [coupons] [warnings] [size] [--seeds 20] [--first-seed 0]

`levels` needs pyextremes, from the `benchmarks` extra.
"""

from __future__ import annotations

import resource
import time
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import optimize, signal, special, stats

import botorch_extreme as bx
from benchmarks.speed import run_parts
from benchmarks.summary import table

RATE, YEARS, PERIOD = 2922, 12, 50
MEMORY, SEASON = 0.94, 0.6  # the correlation of neighbouring scores, and their yearly amplitude
APART = 32  # events, or four days, between two storms
Isf = Callable[[np.ndarray], np.ndarray]
SITES: dict[str, Isf] = {
    "Rayleigh": stats.rayleigh(scale=7).isf,
    "gamma": stats.gamma(2.2).isf,
    "log-normal": stats.lognorm(0.55).isf,
    "power tail": stats.invgamma(9, scale=20).isf,
    "bounded": stats.beta(2, 9, scale=12).isf,
}
COUPONS = {
    "Weibull": stats.weibull_min(10, scale=400),
    "log-normal": stats.lognorm(0.1, scale=400),
    "normal": stats.norm(400, 50),
    "yearly floods, with a power tail": stats.genextreme(-0.2, 5),
}


def scores(years: float, rng: np.random.Generator, memory: float = MEMORY) -> np.ndarray:
    """Normal scores with storms and seasons."""
    count = round(years * RATE)
    storms = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count + 500))
    return 0.9 * storms[500:] + SEASON * np.cos(2 * np.pi * np.arange(count) / RATE)


def dated(values: np.ndarray) -> pd.Series:
    return pd.Series(values, pd.date_range("2001-01-01", periods=len(values), freq="3h"), name="x")


def true_scores() -> tuple[float, float]:
    """The 50-year score by event, and by storm from 40,000 simulated years."""
    means = SEASON * np.cos(np.linspace(0, 2 * np.pi, 360, endpoint=False))
    event = optimize.brentq(
        lambda z: special.ndtr((means - z) / 0.9).mean() * RATE * PERIOD - 1, 2, 7
    )
    rng, peaks = np.random.default_rng(0), []
    for _ in range(40):
        z = scores(1000, rng)
        high = np.flatnonzero(z > event - 0.7)
        starts = np.flatnonzero(np.diff(high, prepend=-np.inf) > APART)
        peaks += np.maximum.reduceat(z[high], starts).tolist()
    return event, np.sort(peaks)[-40_000 // PERIOD]


def itself(inputs: bx.Fitted) -> bx.OutputDistribution:
    """The answer for a simulator that returns its one input."""
    x = np.geomspace(*inputs.bounds[:, 0].clamp(min=1e-3).tolist(), 16)
    return bx.fit(pd.DataFrame({"x": x, "y": x}), inputs)


def peer(record: pd.Series, method: str) -> tuple[float, float, float]:
    """pyextremes' 50-year level and band, from about five storms a year or from yearly maxima."""
    from pyextremes import EVA

    model = EVA(record)
    if method == "POT":
        model.get_extremes("POT", threshold=record.quantile(0.993), r=f"{3 * APART}h")
    else:
        model.get_extremes("BM", errors="ignore")
    model.fit_model()
    return model.get_return_value(PERIOD, alpha=0.95, n_samples=100)


def scored(found: list[tuple[float, ...]], truth: float) -> str:
    miss, low, high = np.log(np.clip(found, 1e-9, None) / truth).T
    held = int(((low <= 0) & (high >= 0)).sum())
    return f"{np.sqrt(np.mean(miss**2)):.1%}, {held}, {np.median(high - low) / 2:.0%}"


def levels(seeds: Iterable[int]) -> None:
    rows, truths = [], true_scores()
    for k, (name, isf) in enumerate(SITES.items()):
        found: list[list[tuple[float, ...]]] = [[], [], [], []]
        for seed in seeds:
            record = dated(isf(special.ndtr(-scores(YEARS, np.random.default_rng([seed, k])))))
            answer = itself(bx.Fitted(record))
            for own, by in zip(found, ("event", "storm"), strict=False):
                band = answer.band("return_level", PERIOD, by=by)
                own.append((answer.return_level(PERIOD, by=by), *band))
            found[2].append(peer(record, "POT"))
            found[3].append(peer(record, "BM"))
        event, storm = isf(special.ndtr(-np.array(truths)))
        rows.append([name, *map(scored, found, (event, storm, storm, storm))])
        print(rows[-1], flush=True)
    print("Each cell: the error, the bands that held, and their half-width.")
    table(["site", "ours by event", "ours by storm", "pyextremes, peaks", "yearly maxima"], rows)


def coupons(seeds: Iterable[int]) -> None:
    rows = []
    for k, (name, law) in enumerate(COUPONS.items()):
        rows.append([name])
        statistic = "isf" if "floods" in name else "ppf"
        for count in (15, 40, 200):
            found = []
            for seed in seeds:
                tests = law.rvs(count, random_state=np.random.default_rng([seed, k, count]))
                answer = itself(bx.Fitted(tests))
                found.append((getattr(answer, statistic)(1e-3), *answer.band(statistic, 1e-3)))
            rows[-1].append(scored(found, getattr(law, statistic)(1e-3)))
    table(["distribution", "15 values", "40 values", "200 values"], rows)


def warned(seeds: Iterable[int]) -> None:
    def steady(z: np.ndarray, _: np.random.Generator) -> np.ndarray:
        return np.ones(len(z))

    def rising(z: np.ndarray, _: np.random.Generator) -> np.ndarray:
        return np.linspace(1, 1.2, len(z))

    def cyclones(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Four of the stronger storms are 2.5 times as high."""
        factors = np.ones(len(z))
        for row in rng.choice(np.flatnonzero(z > 2.3), 4):
            factors[max(row - 4, 0) : row + 4] = 2.5
        return factors

    rows = []
    for change in (steady, rising, cyclones):
        found = []
        for seed in seeds:
            for k, isf in enumerate(SITES.values()):
                z = scores(YEARS, rng := np.random.default_rng([seed, k, 1]))
                text = " ".join(bx.Fitted(dated(isf(special.ndtr(-z)) * change(z, rng))).check())
                found.append(["a trend" in text, "second population" in text])
        rows.append([change.__name__, *(f"{share:.0%}" for share in np.mean(found, 0))])
    table(["record", "warned of a trend", "of a second population"], rows)


def size(_: Iterable[int]) -> None:
    """It comes first, since the memory is the peak of the whole process."""
    rng, rows = np.random.default_rng(0), []
    for count in (10**5, 10**6):
        a, b, c = (scores(count / RATE, rng) for _ in range(3))
        columns = {"hs": np.exp(a / 2), "tp": np.exp(2 + a / 8 + b / 8), "heading": 90 * c % 360}
        record = pd.DataFrame(columns, pd.date_range("1900", periods=count, freq="1h"))
        start = time.process_time()
        inputs = bx.Fitted(record, periods={"heading": 360})
        for each in inputs.plausible:
            each.sample(1)
        inputs.check()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([f"{count:,}", f"{time.process_time() - start:.0f} s", f"{peak:.2f} GB"])
    table(["rows of three columns", "the fit, its members and its check", "memory"], rows)


def main() -> None:
    parts = {"size": size, "levels": levels, "coupons": coupons, "warnings": warned}
    run_parts(__doc__, parts, seeds=20)


if __name__ == "__main__":
    main()
