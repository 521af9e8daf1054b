"""Send one wave group down the particle tank, and print the peak loads on the platform as JSON."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from botorch_extreme.problems.tank.solver import peaks, run


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m botorch_extreme.problems.tank", description=__doc__)
    parser.add_argument("--length", type=float, required=True, help="of the group, in metres")
    parser.add_argument("--amplitude", type=float, required=True, help="of the group, in metres")
    parser.add_argument("--spacing", type=float, required=True, help="of the particles, in metres")
    parser.add_argument(
        "--width", type=float, help="of a three-dimensional tank, in metres; by default a section"
    )
    parser.add_argument(
        "--history", type=Path, help="a CSV file for the loads and the surface through time"
    )
    options = parser.parse_args(arguments)
    if options.history and not options.history.parent.is_dir():
        sys.exit(f"Error: there is no folder {options.history.parent} for the history. Make it.")
    started = time.process_time()
    try:
        history = run(options.length, options.amplitude, options.spacing, width=options.width)
        print(f"The run took {time.process_time() - started:.1f} s of processor time.")
        print(json.dumps(peaks(history)))
        if options.history:
            history.to_csv(options.history, index=False, float_format="%.6g")
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
