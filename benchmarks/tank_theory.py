"""Linear wave loads on a rectangular block on the bed, in two dimensions.

The pressure is expanded in the vertical modes of the water beside the block and of the water above
it, and the two are matched at its face. Only the part that is odd in x gives a horizontal force or
a moment. None of this is shared with the particle tank, which it checks.
"""

from __future__ import annotations

import numpy as np

GRAVITY, DENSITY = 9.81, 1025.0
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def decay_rates(nu: float, depth: float, modes: int) -> np.ndarray:
    """The roots q of `q tan(q depth) = -nu`: first -i k, the travelling wave, then real ones."""
    k = nu / np.sqrt(np.tanh(nu * depth))
    multiples = np.pi * np.arange(1, modes)
    q = multiples / depth
    for _ in range(40):
        tanh = np.tanh(k * depth)
        k -= (k * tanh - nu) / (tanh + k * depth * (1 - tanh**2))
        q = (multiples - np.arctan(nu / q)) / depth
    return np.r_[-1j * k, q]


def quadrature(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return low + (high - low) * (1 + NODES) / 2, (high - low) / 2 * WEIGHTS


def block_loads(
    k: float, *, length: float, height: float, depth: float, modes: int = 40
) -> np.ndarray:
    """The complex force and moment for each metre of width, under the wave exp(i (k x - omega t)).

    The block is centred on x = 0, and the moment is about the bed there.
    """
    nu, half, gap = k * np.tanh(k * depth), length / 2, depth - height
    q = decay_rates(nu, depth, modes)
    r = decay_rates(nu, gap, max(2, round(modes * gap / depth)))

    def beside(y: np.ndarray) -> np.ndarray:
        return (np.cos(np.outer(q, y)) / np.cosh(q.imag * depth)[:, None]).real

    def above(y: np.ndarray) -> np.ndarray:
        return (np.cos(np.outer(r, y - height)) / np.cosh(r.imag * gap)[:, None]).real

    (y, dy), (open_y, open_dy) = quadrature(0, depth), quadrature(height, depth)
    overlap = above(open_y) * open_dy @ beside(open_y).T
    project = overlap / (above(open_y) ** 2 @ open_dy)[:, None]
    norms = beside(y) ** 2 @ dy

    # At the face the pressure is sum(a beside), and its x-gradient sum(q (a - 2 incident) beside).
    # Above the block it is -sum(b above sinh(r x) / sinh(r half)), with b = project a.
    incident = np.r_[np.exp(-1j * k * half) / 2, np.zeros(modes - 1)]
    system = np.diag(q * norms) + overlap.T * (r / np.tanh(r * half)) @ project
    a = np.linalg.solve(system, 2 * q * norms * incident)

    face_y, face_dy = quadrature(0, height)
    face = a @ beside(face_y) * face_dy
    lever = half / (r * np.tanh(r * half)) - 1 / r**2
    roof = -(project @ a * lever) @ above(np.array([height]))[:, 0]
    return 2 * DENSITY * GRAVITY * np.array([face.sum(), face @ face_y + roof])
