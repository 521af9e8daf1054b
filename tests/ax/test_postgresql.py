"""A real PostgreSQL server, which enforces the size of Ax's columns. SQLite does not."""

import glob
import os
import shutil
import socket
import subprocess
import tempfile

import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db

import botorch_extreme as bx
from tests.programs import needed


@pytest.fixture(scope="module")
def server():
    """A server of this module's own, on loopback."""
    folders = [os.environ["PATH"], *glob.glob("/usr/lib/postgresql/*/bin")]
    control = needed("pg_ctl", path=os.pathsep.join(folders))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if user:
            shutil.chown(folder, user)

        def run(*words):
            subprocess.run(
                [control, "-s", "-D", f"{folder}/data", *words], check=True, user=user, cwd=folder
            )

        run("initdb", "-o", "--auth=trust --username=ax --no-sync")
        run("start", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
        try:
            yield f"postgresql+psycopg2://ax@127.0.0.1:{port}/postgres"
        finally:
            run("stop", "-m", "immediate")


@pytest.fixture
def storage(server):
    db.init_engine_and_session_factory(url=server, force_init=True)
    db.create_all_tables(engine := db.get_engine())
    yield StorageConfig(url=server)
    db.SESSION_FACTORY.remove()
    engine.dispose()


def test_a_hundred_runs_in_tiny_units_of_a_table_of_inputs(loop, storage):
    table = pd.DataFrame(loop.inputs.sample(3000, seed=0), columns=loop.inputs.names)
    study = loop(bx.Empirical(table), storage=storage, initial_runs=100)
    assert Client.load_from_database("study", storage).summarize().empty
    points = study.run(4, lambda point: 1e-12 * loop.load(point), batch=25)
    study.ask()
    loaded = Client.load_from_database("study", storage)
    answer = bx.fit_client(loaded)
    assert answer.model.train_Y.flatten().tolist() == [1e-12 * loop.load(point) for point in points]
    assert answer.inputs.table.equals(table)
    assert len(loaded.get_next_trials(1)) == 1
