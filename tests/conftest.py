"""What keeps the whole suite quick and repeatable."""

import gc
import pkgutil
import random
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_extreme.acquisition.base import DistributionCriterion

TESTS = Path(__file__).parent
# Tests of storage, commands, pages and Ax need real models and answers, but not the best ones.
ROUGH = {
    "models.fitting.selection.EVALUATIONS": 6,
    "models.fitting.selection._SMOOTH_ENOUGH": 1.0,
    "models.fitting.selection._FEATURES": (),
    "models.fitting.selection._JOINT_FEATURES": (),
    "models.scatter.selection._ROUNDS": 1,
    "models.scatter.selection._STEPS": 2,
    "models.scatter.selection._LEAST_RUNS": 10**6,
    "models.responses.builtin._BATCHES": 3,
    "models.responses.draws._INDUCING_POINTS": 48,
    "integration.adaptive._POINTS": 2**11,
    "integration.adaptive._PILOT": 128,
    "integration.adaptive._TOP": 1024,
    "propagation.propagation.DRAWS": 50,
    "acquisition.base._DESIGNS": 3,
    "optimisation.solver._SPREAD": 32,
    "optimisation.solver._ITERATIONS": 12,
    "optimisation.solver._REFINED_NEIGHBOURS": 2,
    "output.best._POINTS": 512,
    "output.best._STARTS": 2,
    "optimisation.designs._POOL": 2**12,
    "planning.limits._POINTS": 1024,
    "search.step._OTHER_POINTS": 256,
    "propagation.propagation.BAND_POINTS": 2**12,
    "propagation.plausible._LEAST_POINTS": 256,
    "propagation.likeliest._STARTS": 1,
    "propagation.distance.BAND_POINTS": 2**12,
    "diagnostics.unsampled._COUNT": 256,
    "diagnostics.unsampled._POPULATION": 96,
    "output.governing._POINTS": 1024,
    "output.sensitivity._POINTS": 2**12,
    "search.search._PROPOSALS": 24,
    "search.search._POLISH_STEPS": 1,
    "report.html.convergence._REFITS": 2,
}
# Tests of models and of the choice of runs need the best of those, but not the finest integrals.
FEWER_POINTS = {"integration.adaptive._POINTS": 2**12, "output.sensitivity._POINTS": 2**13}
FULL = {name: pkgutil.resolve_name(f"botorch_extreme.{name}") for name in ROUGH}
CRITERION_DEFAULTS = DistributionCriterion.__init__.__kwdefaults__
ROUGH_POINTS, FULL_POINTS = 768, CRITERION_DEFAULTS["num_points"]
NUMERICAL = ("acquisition", "core", "inputs", "models", "output", "planning", "problems")


def pytest_collection_finish():
    # Ax and torch leave millions of objects, which every full collection would visit again.
    gc.freeze()
    gc.set_threshold(50_000)  # at the default of 700, the collector runs many times in every fit


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    # BoTorch and Ax draw from the global generators. No test may depend on those before it.
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    torch.default_generator.manual_seed(0)


def set_effort(patch, constants, num_points):
    for name, value in constants.items():
        patch.setattr(f"botorch_extreme.{name}", value)
    patch.setitem(CRITERION_DEFAULTS, "num_points", num_points)


@pytest.fixture(scope="module", autouse=True)
def _effort(request):
    """Lower the effort of fits, searches and integrals, except in tests of their results.

    Those are in the `NUMERICAL` folders, and only integrate on fewer points. A module may set
    `FULL_EFFORT` to True for the product's own effort, or to False for the lowest.
    """
    is_numerical = request.path.relative_to(TESTS).parts[0] in NUMERICAL
    with pytest.MonkeyPatch.context() as patch:
        is_full = getattr(request.module, "FULL_EFFORT", None)
        if is_full is None and is_numerical:
            set_effort(patch, FEWER_POINTS, FULL_POINTS)
        elif not is_full:
            set_effort(patch, ROUGH, ROUGH_POINTS)
        yield


@pytest.fixture
def full_effort(monkeypatch):
    """Give one test the product's own effort."""
    set_effort(monkeypatch, FULL, FULL_POINTS)
