"""What keeps the whole suite quick."""

import gc

import pytest


def pytest_collection_finish():
    # Ax and torch leave millions of objects, which every full collection would visit again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _one_refit_in_a_report(request, monkeypatch):
    """The plot of convergence takes most of a report's time. Only its own tests need it all."""
    if request.path.parent.name != "report":
        monkeypatch.setattr("botorch_extreme.report.convergence._REFITS", 1)
