"""Remake the transfer functions of the platform's base. It needs the `capytaine` extra.

The package reads them from botorch_extreme/problems/offshore/platform_base.json.
"""

from __future__ import annotations

import argparse

import numpy as np

from botorch_extreme.problems.offshore.diffraction import Diffraction
from botorch_extreme.problems.offshore.platform import BASE

# By the last of these, the load has fallen below a ten-thousandth of its peak.
WAVENUMBERS = np.concatenate(
    [np.arange(1, 16) * 0.004, np.arange(7, 13) / 100, np.arange(7, 16) / 50]
)
PANEL = 1.5  # metres


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the JSON file to write")
    parser.add_argument("--panel", type=float, default=PANEL, help="the panels' size in metres")
    options = parser.parse_args()
    Diffraction.from_cylinder(WAVENUMBERS, **BASE, panel=options.panel).write(options.path)


if __name__ == "__main__":
    main()
