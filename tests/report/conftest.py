import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_extreme.inputs import Empirical, Independent
from botorch_extreme.report import summary
from botorch_extreme.study import Study


@pytest.fixture(scope="session")
def study():
    """Two linear outputs, a failing corner, and markup wherever a user can put text."""
    height, moment = "<i>height</i>", "</script><b>M & co</b>"
    a, b = np.random.default_rng(0).uniform(-4, 4, (2, 14))
    done = pd.DataFrame({height: a, "period": b, "load": 3 * a + 4 * b, moment: 100 - a})
    failed = pd.DataFrame({height: [4.6, 5.0, 5.2], "period": [4.8, 5.2, 4.5], "status": "failed"})
    failed["reason"] = "<img src=x onerror=\"document.title='run'\"> {{ 7*7 }} \x1b[2J diverged"
    study = Study(
        Independent({height: stats.norm(), "period": stats.norm()}),
        outputs=["load", moment],
        seed=0,
    )
    study.tell(pd.concat([done.assign(status="completed"), failed], ignore_index=True))
    return study


@pytest.fixture(scope="session")
def facts(study):
    return summary(study, rate=500)


@pytest.fixture(scope="session")
def measured_study():
    """One input known from 3,000 measurements, and results with a stated standard error."""
    rng = np.random.default_rng(1)
    study = Study(Empirical(pd.DataFrame({"x": rng.normal(size=3000)}), rate=20), outputs=["y"])
    x = np.linspace(*study.inputs.bounds[:, 0].tolist(), 8)
    study.tell(pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.05, 8), "y_sem": 0.05}))
    return study


@pytest.fixture
def empty_study():
    return Study(Independent({"x": stats.norm()}), outputs=["y"], seed=0)
