"""The failure probability of the four-branch series system, with the focus at zero."""

from __future__ import annotations

import argparse

import numpy as np
from scipy import integrate, stats

import botorch_extreme as bx


def margin(a: float, b: float) -> float:
    along, across = (a + b) / np.sqrt(2), a - b
    return min(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def true_probability() -> float:
    """In axes turned by 45 degrees the inputs stay independent, which leaves one integral."""
    inner = integrate.quad(lambda v: stats.norm.pdf(v) * 2 * stats.norm.sf(3 + 0.2 * v**2), -3, 3)
    return 2 * stats.norm.sf(3) + inner[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    inputs, truth = bx.Independent({"a": stats.norm(), "b": stats.norm()}), true_probability()
    misses = []
    for seed in range(parser.parse_args().seeds):
        runs = bx.estimate(margin, inputs, 60, seed=seed, focus=(0, 0), progress=False).runs
        misses.append([abs(bx.fit(runs[:n], inputs).cdf(0) / truth - 1) for n in (25, 40, 60)])
    print(f"true probability {truth:.4g}")
    for n, miss in zip((25, 40, 60), np.transpose(misses), strict=True):
        print(
            f"{n} runs: median {np.median(miss):.1%}, worst {miss.max():.1%},",
            f"{(miss <= 0.03).sum()} within 3%",
        )


if __name__ == "__main__":
    main()
