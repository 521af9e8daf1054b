"""Test problems, chosen to be unlike each other. Each simulator maps `n x d` to `n`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import solvers

Simulator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    name: str
    trait: str
    simulate: Simulator
    marginals: Sequence[Any]
    budget: int
    stored: bool = False  # too slow for brute force, so its truth is a stored sample

    @property
    def names(self) -> list[str]:
        return [f"x{j}" for j in range(len(self.marginals))]


PROBLEMS: dict[str, Problem] = {}
NORMAL = stats.norm()


def problem(
    marginals: Sequence[Any], budget: int, stored: bool = False
) -> Callable[[Simulator], Simulator]:
    def register(simulate: Simulator) -> Simulator:
        name = f"{simulate.__name__}{len(marginals)}"
        PROBLEMS[name] = Problem(name, simulate.__doc__ or "", simulate, marginals, budget, stored)
        return simulate

    return register


def between(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


@problem([stats.gumbel_r()], budget=20)
def ripple(x):
    """one skewed input, not monotone"""
    return x[:, 0] + 1.2 * np.sin(1.3 * x[:, 0])


@problem([NORMAL] * 2, budget=50)
def jump(x):
    """a jump"""
    a, b = x.T
    return a + 0.2 * b**2 + 1.5 * (a + 0.5 * b > 1.5)


@problem([NORMAL] * 2, budget=50)
def peaks(x):
    """several separate extremes"""
    centres = np.array([[2.2, 1.5], [-2.5, 1.0], [0.3, -2.8]])
    bumps = np.exp(-((x[:, None] - centres) ** 2).sum(-1) / 1.8)
    return bumps @ [3.0, 3.5, -3.0] + 0.3 * x[:, 1]


@problem([NORMAL] * 2, budget=50)
def narrow(x):
    """a narrow extreme far out"""
    a, b = x.T
    return a + 0.4 * np.sin(b) + 4 * np.exp(-((a - 2.6) ** 2 + (b - 1.8) ** 2) / 0.5)


@problem([stats.t(5), stats.lognorm(0.7), stats.weibull_min(1.5)], budget=40)
def heavy(x):
    """heavy-tailed inputs"""
    a, b, c = x.T
    return 2 * np.arcsinh(a) + np.sqrt(b) * (1 + c) + 0.1 * a


@problem([NORMAL] * 3, budget=60)
def kinks(x):
    """kinks: the worst of three load cases"""
    a, b, c = x.T
    return np.max(
        [a + 0.3 * b + 0.1 * c**2, 0.5 - 0.8 * a + 0.6 * c, np.sinh(0.6 * b) - 0.3 * c], 0
    )


@problem([stats.rayleigh(scale=1.5), stats.lognorm(0.2, scale=8), stats.norm(0, 0.4)], budget=40)
def plateau(x):
    """a plateau at zero: run-up over a crest"""
    height, period, tide = x.T
    return np.maximum(0.9 * height**0.8 * np.sqrt(period / 8) + tide - 2.2, 0)


@problem([between(-np.pi, np.pi)] * 3, budget=70)
def ishigami(x):
    """bounded and oscillating"""
    a, b, c = x.T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


@problem([stats.norm(0.65, 0.09), between(0.1, 0.25), stats.gumbel_r(1, 0.15)], budget=50)
def resonance(x):
    """a resonance in the tail"""
    ratio, damping, force = x.T
    return force / np.hypot(1 - ratio**2, 2 * damping * ratio)


@problem([NORMAL] * 4, budget=40)
def decades(x):
    """an output over many decades"""
    a, b, c, d = x.T
    return np.exp(0.9 * a + 0.5 * np.sin(b) + 0.15 * a * c - 0.4 * d) + 0.002 * (1 + b**2)


@problem([NORMAL] * 5, budget=60)
def softening(x):
    """a stiff, then yielding response to one combination of inputs"""
    load = x @ [0.7, -0.5, 0.4, 0.25, 0.2]
    return 0.4 * load + 1.2 * np.tanh(2 * (load - 1.2)) + 0.05 * x[:, 1] * x[:, 3]


@problem([NORMAL] * 8, budget=70)
def additive(x):
    """nearly additive"""
    j = np.arange(1, 9)
    return ((x + 0.5 * np.sin(x + j) + 0.1 * x**2) / np.sqrt(j)).sum(1) + 0.03 * x[:, 0] * x[:, 1]


_WING = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)]


@problem([between(*ends) for ends in [*_WING, (1700, 2500), (0.025, 0.08)]], budget=60)
def wing(x):
    """products of powers: the weight of a light aircraft's wing"""
    area, fuel, aspect, sweep, pressure, taper, thickness, factor, gross, paint = x.T
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (factor * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


@problem([NORMAL] * 20, budget=80)
def sparse(x):
    """sixteen inputs that do not matter"""
    a, b, c, d = x[:, [2, 7, 11, 18]].T
    return a + 0.25 * a * b + np.log1p(np.exp(1.5 * c)) - 0.5 * np.sin(d)


# The rest were fixed before the package was run on them, and no default is tuned on them.
TUNED = list(PROBLEMS)

_PISTON = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 1.1e5), (290, 296), (340, 360)]


@problem([between(*ends) for ends in _PISTON], budget=60)
def piston(x):
    """the cycle time of a piston"""
    mass, area, start, spring, pressure, ambient, gas = x.T
    force, energy = pressure * area + 19.62 * mass - spring * start / area, pressure * start / gas
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy * ambient) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy * ambient / volume**2))


@problem(
    [stats.gumbel_r(450, 80), stats.norm(1000, 100), stats.lognorm(0.05, scale=2.9e7)], budget=30
)
def cantilever(x):
    """the tip deflection of a beam under two loads"""
    across, down, modulus = x.T
    return 4 * 100**3 / (modulus * 2.5 * 3.5) * np.hypot(down / 3.5**2, across / 2.5**2)


_SNUBBER = [
    stats.lognorm(0.25, scale=100),
    stats.lognorm(0.2, scale=0.5),
    stats.lognorm(0.1, scale=8),
]


@problem([stats.gumbel_r(8, 1.5), *_SNUBBER], budget=50, stored=True)
def overshoot(x):
    """ngspice: a switch's peak voltage, with a clamp"""
    return solvers.overshoot(x)


@problem(
    [stats.norm(1080, 25), stats.lognorm(0.2, scale=2), stats.lognorm(0.2)], budget=40, stored=True
)
def ignition(x):
    """Cantera: hydrogen's ignition delay, near its second explosion limit"""
    return solvers.ignition(x)


HELD_OUT = [name for name in PROBLEMS if name not in TUNED]
