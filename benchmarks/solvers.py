"""Simulators on third-party solvers, with the jitter of their adaptive time steps.

They need the `benchmarks` extra and the program ngspice. Each maps `n x d` inputs to `n` results.
"""

from __future__ import annotations

import re
import subprocess
from functools import cache

import numpy as np

CIRCUIT = """* An inductor's current is cut, and rings into a snubber and a Zener clamp.
V1 rail 0 48
L1 rail sw {inductance:.12e} ic={current:.12e}
C1 sw 0 {parasitic:.12e} ic=0
R1 sw snub {resistance:.12e}
C2 snub 0 2.2n ic=0
R2 sw clamp 2
D1 0 clamp zener
.model zener D(bv=150 ibv=1m)
.tran 2n 300n uic
.meas tran peak max v(sw)
.end
"""


def overshoot(x: np.ndarray) -> np.ndarray:
    """The peak voltage, from the current (A), inductance (nH), capacitance (nF) and R1 (ohm)."""
    peaks = []
    for current, inductance, parasitic, resistance in x * [1, 1e-9, 1e-9, 1]:
        values = {"inductance": inductance, "parasitic": parasitic, "resistance": resistance}
        deck = CIRCUIT.format(current=current, **values)
        run = subprocess.run(
            ["ngspice", "-b"], input=deck, capture_output=True, text=True, check=True
        )
        peaks.append(float(re.search(r"peak\s*=\s*(\S+)", run.stdout)[1]))
    return np.array(peaks)


def ignition(x: np.ndarray) -> np.ndarray:
    """The ignition delay (ms), from temperature (K), pressure (bar) and equivalence ratio."""
    import cantera

    gas, delays = _hydrogen(), []
    for temperature, pressure, ratio in x:
        gas.TPX = temperature, 1e5 * pressure, {"H2": 2 * ratio, "O2": 1, "N2": 3.76}
        reactor = cantera.IdealGasReactor(gas, clone=False)
        network = cantera.ReactorNet([reactor])
        network.rtol = 1e-6
        while temperature + 400 > reactor.T:
            network.step()
        delays.append(1e3 * network.time)
    return np.array(delays)


@cache
def _hydrogen():
    import cantera

    return cantera.Solution("h2o2.yaml")
