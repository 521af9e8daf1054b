"""A stand-in for an external solver: the peak Morison force on a pile in a linear wave, in kN.

It knows nothing of the study. It reads an input deck, and prints its result last.
"""

import math
import sys
from pathlib import Path

GRAVITY, DENSITY, INERTIA, DRAG = 9.81, 1025.0, 2.0, 1.0


def peak_force(height, period, depth, diameter):
    omega = 2 * math.pi / period
    k = omega**2 / GRAVITY
    for _ in range(200):
        k = (k + omega**2 / (GRAVITY * math.tanh(k * depth))) / 2
    weight = DENSITY * GRAVITY
    inertia = INERTIA * weight * math.pi * diameter**2 * height / 8 * math.tanh(k * depth)
    drag = (
        DRAG * weight * diameter * height**2 / 16 * (1 + 2 * k * depth / math.sinh(2 * k * depth))
    )
    # The peaks of the inertia and drag forces are a quarter period apart.
    return (inertia if inertia >= 2 * drag else drag + inertia**2 / (4 * drag)) / 1000


if __name__ == "__main__":
    lines = Path(sys.argv[1]).read_text().splitlines()
    deck = {name: float(value) for name, value in map(str.split, lines)}
    print("Solving", deck)
    print(peak_force(**deck))
