import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db
from scipy import stats

from botorch_extreme.ax import extreme_strategy, quiet
from botorch_extreme.inputs import Independent


class Loop:
    """A real client, with the steps of a service loop."""

    inputs = Independent(
        {"height": stats.rayleigh(scale=2.0), "period": stats.lognorm(0.3, scale=8.0)},
        bounds={"period": (3.0, 20.0)},
    )

    def __init__(
        self,
        inputs=None,
        *,
        parameters=None,
        constraints=None,
        storage=None,
        objective="load",
        **options,
    ):
        self.inputs = inputs or self.inputs
        self.client = Client(storage_config=storage)
        self.client.configure_experiment(
            parameters or self.inputs.ax_parameters(), constraints, name="study"
        )
        self.client.configure_optimization(objective=objective)
        self.strategy = extreme_strategy(self.inputs, **{"seed": 0, "core_runs": 1, **options})
        self.client.set_generation_strategy(self.strategy)

    @staticmethod
    def load(point):
        height, period = point["height"], point["period"]
        return height**2 + 0.5 * period + 2 / (1 + (height - period / 4) ** 2)

    def ask(self, n=1, **held):
        return self.client.get_next_trials(n, fixed_parameters=held or None)

    def next(self, **held):
        (point,) = self.ask(**held).values()
        return point

    def run(self, steps, simulate=None, *, batch=1):
        points = []
        for _ in range(steps):
            for index, point in self.ask(batch).items():
                self.complete(index, point, simulate)
                points.append(point)
        return points

    def attach(self, points, simulate=None):
        if isinstance(points, int):
            rows = self.inputs.sample(points, seed=0).tolist()
            points = [dict(zip(self.inputs.names, row, strict=True)) for row in rows]
        for point in points:
            self.complete(self.client.attach_trial(point), point, simulate)
        return self

    def complete(self, index, point, simulate=None):
        result = (simulate or self.load)(point)
        if result is None:
            self.client.mark_trial_failed(index)
        else:
            self.client.complete_trial(
                index, result if isinstance(result, dict) else {"load": result}
            )

    def stages(self):
        return self.client.summarize()["generation_node"].dropna().tolist()


@pytest.fixture(scope="session")
def loop():
    return Loop


@pytest.fixture(scope="module", autouse=True)
def _no_log():
    with quiet():
        yield


@pytest.fixture
def database(tmp_path):
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    db.init_engine_and_session_factory(url=url, force_init=True)
    db.create_all_tables(engine := db.get_engine())
    yield StorageConfig(url=url)
    db.SESSION_FACTORY.remove()
    engine.dispose()
