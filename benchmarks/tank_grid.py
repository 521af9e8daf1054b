"""Run the particle tank on a grid of wave groups, and write the table that `RecordedTank` replays.

    python -m benchmarks.tank_grid

It needs the `sph` extra, and about 15 minutes. The grid spans the groups of the first sea state.
"""

from __future__ import annotations

import argparse
import itertools
import time

import numpy as np
import pandas as pd

from botorch_extreme.problems.tank.recorded import RUNS, SPACINGS
from botorch_extreme.problems.tank.solver import peaks, run

LENGTHS = np.geomspace(12.0, 360.0, 8).round(1)
AMPLITUDES = np.linspace(2.0, 17.0, 6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default=RUNS, help="by default, the package's own table")
    options = parser.parse_args()
    run(LENGTHS[0], 0.0, SPACINGS["coarse"])  # so that no run's time includes compiling
    rows = []
    for length, amplitude, fidelity in itertools.product(LENGTHS, AMPLITUDES, SPACINGS):
        started = time.process_time()
        loads = peaks(run(length, amplitude, SPACINGS[fidelity]))
        row = {"fidelity": fidelity, "spacing": SPACINGS[fidelity]}
        row |= {"length": length, "amplitude": amplitude}
        row |= {name: round(value) for name, value in loads.items()}
        rows.append(row | {"seconds": round(time.process_time() - started, 1)})
        print(*rows[-1].values(), flush=True)
    pd.DataFrame(rows).sort_values("fidelity", kind="stable").to_csv(options.output, index=False)


if __name__ == "__main__":
    main()
