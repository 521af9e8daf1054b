"""A stand-in for a stochastic solver: the highest crest in three hours of random waves, in m.

Usage: solver.py HS TP SEED
"""

import math
import random
import sys

hs, tp, seed = float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
rng = random.Random(seed)
period = 0.78 * tp  # between upcrossings
# Linear crests follow a Rayleigh distribution, and second-order theory raises each one.
linear = max(rng.weibullvariate(hs / math.sqrt(8), 2) for _ in range(round(10800 / period)))
wavenumber = (2 * math.pi / tp) ** 2 / 9.81
print(linear + wavenumber * linear**2 / 2)
