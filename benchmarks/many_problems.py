"""Simulators with many inputs, in torch, so that their derivatives are known too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

import botorch_extreme as bx

TAILS = np.array([1e-2, 1e-3, 1e-4])
_DRAWS, _CHUNK = 2_000_000, 20_000


@dataclass
class Problem:
    """A function of `n x dim` like inputs. Of several values for a point, the greatest counts."""

    function: Callable[[Tensor], Tensor]
    law: Any
    dim: int
    budget: int

    @cached_property
    def inputs(self) -> bx.Independent:
        return bx.Independent({f"x{j + 1}": self.law for j in range(self.dim)})

    def result(self, X: Tensor) -> Tensor:
        return self.function(X).reshape(len(X), -1).amax(1)

    def simulator(self, *, gradients: bool = False) -> tuple[Callable[..., Any], dict[str, Any]]:
        """Return the simulator of a study, and the options that it needs."""
        is_vector = self.function(self.inputs.sample(1, seed=0)).ndim > 1

        def simulate(**point: float) -> dict[str, Any]:
            X = self.inputs.positions([point]).requires_grad_(gradients)
            if gradients:
                (y,) = self.result(X)
                return {"y": y.item(), "slopes": torch.autograd.grad(y, X)[0][0].numpy()}
            (y,) = self.function(X)
            return {"parts": pd.Series(y.numpy())} if is_vector else {"y": y.item()}

        if gradients:
            return simulate, {"gradients": {"y": "slopes"}}
        return simulate, {"quantities": {"y": "max(parts)"}} if is_vector else {}

    @cached_property
    def truth(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By plain Monte Carlo: the quantiles, their standard errors, and their heights."""
        draws = (self.inputs.sample(_CHUNK, seed=k) for k in range(_DRAWS // _CHUNK))
        y = torch.cat([self.result(X) for X in draws]).numpy()
        errors = np.quantile(y.reshape(10, -1), 1 - TAILS, axis=1).std(1, ddof=1) / np.sqrt(10)
        quantiles = np.quantile(y, 1 - TAILS)
        return quantiles, errors, quantiles - np.median(y)

    def miss(self, quantiles: np.ndarray) -> float:
        """Return the worst error of the quantiles, relative to their height above the median."""
        true, _, heights = self.truth
        return float(np.max(abs(quantiles - true) / heights))


def beam(X: Tensor) -> Tensor:
    """A cantilever's deflection. The first input is its load, and the rest make its stiffness."""
    x, modes = torch.linspace(0, 1, 101).double(), torch.arange(X.shape[1] - 1).double()
    shapes = (
        torch.cos(torch.pi * modes[:, None] * x) * 0.22 / (1 + (modes[:, None] / 6) ** 2).sqrt()
    )
    return (1 + 0.1 * X[:, 0]) * ((-X[:, 1:] @ shapes).exp() * 3 * (1 - x) ** 2).mean(1)


def ridge(X: Tensor) -> Tensor:
    """A saturating and a growing response to two random mixtures of all the inputs."""
    mixtures = np.linalg.qr(np.random.default_rng(3).normal(size=(X.shape[1], 2)))[0]
    a, b = (X @ torch.from_numpy(mixtures)).T
    return torch.nn.functional.softplus(a + 0.5) + 0.6 * torch.sin(0.6 * b) + 0.1 * b**2


def borehole(X: Tensor) -> Tensor:
    """The flow through a borehole, whose inputs lie among many that hardly matter."""
    radius, upper, lower, length, conductivity = X[:, [5, 21, 22, 40, 77]].T
    head = 1050 * upper**0.15 - 760 * lower**0.2
    resistance = 1 + 2 * 1400 * length**0.4 * 9e4 / (
        10 * (0.1 * radius**0.6) ** 2 * 1e4 * conductivity**0.3
    )
    return 5.6e4 * head / resistance * X.mean(1) ** 0.5


def cells(X: Tensor) -> Tensor:
    """How far each cell of a memory array is from balance. Each has six transistors of its own."""
    a, b, c, d, e, f = X.view(len(X), -1, 6).unbind(-1)
    return torch.logaddexp(a - 0.7 * b + 0.3 * c, 0.5 * d - 0.4 * e - 1) + 0.2 * f * torch.tanh(a)


def mooring(X: Tensor) -> Tensor:
    """The tension in a hardening line, as a damped body drifts in a random sea."""
    t = torch.arange(0, 80, 0.8).double()[:, None]
    w = torch.linspace(0.3, 1.2, X.shape[1] // 2).double()
    response = torch.exp(-((w - 0.65) ** 2) / 0.08 + 1j * w * t) / (1 - (w / 0.55) ** 2 + 0.9j * w)
    response = response / response[0].abs().norm()
    motion, speed = (X @ torch.cat([h.real, h.imag], 1).T for h in (response, 1j * w * response))
    return motion + 0.12 * motion**2 + 0.02 * motion**3 + 0.5 * speed * speed.abs()


PROBLEMS = {
    "beam120": Problem(beam, stats.norm(), 120, 100),
    "ridge40": Problem(ridge, stats.norm(), 40, 150),
    "borehole150": Problem(borehole, stats.lognorm(0.25), 150, 100),
    "cells96": Problem(cells, stats.norm(), 96, 150),
    "mooring50": Problem(mooring, stats.norm(), 50, 125),
}
