"""Storage, and the behaviour of Ax that the nodes rely on."""

import json
import math
import subprocess
import sys

import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import UserInputError
from ax.storage.json_store.encoder import object_to_json
from scipy import stats

from botorch_extreme.acquisition import qPdfL1
from botorch_extreme.ax import extreme_strategy, fit_client
from botorch_extreme.inputs import Correlated, Empirical
from botorch_extreme.output import ReliabilityWarning

CARRY_ON = """
import json, sys
import botorch_extreme
from ax.api.client import Client
from ax.api.configs import StorageConfig

file, url = sys.argv[1:]
Client.load_from_json_file(file).save_to_json_file(file)
clients = [Client.load_from_json_file(file)]
clients.append(Client.load_from_database("study", StorageConfig(url=url)))
with botorch_extreme.ax.quiet():
    print(json.dumps([list(client.get_next_trials(1).values()) for client in clients]))
"""


def reloaded(client, folder):
    client.save_to_json_file(str(folder / "client.json"))
    return Client.load_from_json_file(str(folder / "client.json"))


@pytest.mark.usefixtures("full_effort")
def test_a_new_process_carries_on_from_json_and_from_sqlite(loop, database, tmp_path):
    table = pd.DataFrame(loop.inputs.sample(9000, seed=0), columns=loop.inputs.names)
    options = {"focus": (20, math.inf), "candidates": table[:500], "criterion": qPdfL1}
    study = loop(Empirical(table), storage=database, seed=None, outputs=["load"], **options)
    study.run(1, lambda point: None)
    study.run(5, lambda point: 1e-9 * loop.load(point))
    study.ask()
    study.client.save_to_json_file(file := str(tmp_path / "client.json"))
    command = [sys.executable, "-c", CARRY_ON, file, database.url]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "Generated new trial" not in done.stderr
    expected = list(Client.load_from_json_file(file).get_next_trials(1).values())
    assert json.loads(done.stdout) == [expected, expected]


def test_ax_rounds_saved_results_and_the_strategy_restores_them(loop, tmp_path):
    inputs = Correlated({"height": stats.Normal(), "period": stats.gamma(3)}, 0.5)
    study = loop(inputs).attach(5, lambda point: (1e-12 * loop.load(point), 1e-15))
    loaded = reloaded(reloaded(study.client, tmp_path), tmp_path)
    assert (loaded.summarize()["load"] == 0).all()
    assert list(loaded.get_next_trials(1).values()) == [study.next()]
    loaded.attach_data(0, {"load": 3e-12})
    assert fit_client(loaded).model.train_Y[0] == 3e-12


def test_results_that_a_database_rounded_are_pointed_out(loop, database):
    loop(storage=database).run(3, lambda point: 1e-10 * loop.load(point))
    loaded = Client.load_from_database("study", database)
    with pytest.warns(ReliabilityWarning, match="rounded 1 of the results for 'load'"):
        fit_client(loaded)


def test_a_table_is_stored_once(loop, tmp_path):
    table = pd.DataFrame(loop.inputs.sample(20_000, seed=0), columns=loop.inputs.names)
    study, sizes = loop(Empirical(table)), []
    for _ in range(2):
        loaded = reloaded(study.client, tmp_path)
        sizes.append((tmp_path / "client.json").stat().st_size)
        study.run(3)
    assert sizes[0] < 1.4 * 8 * table.size
    assert sizes[1] - sizes[0] < 3 * 5000
    assert fit_client(loaded).inputs.table.equals(table)


@pytest.mark.parametrize("rows", [0, 5000])
def test_the_strategy_fits_the_column_that_ax_has_for_it(loop, rows):
    table = pd.DataFrame(loop.inputs.sample(rows, seed=0), columns=loop.inputs.names)
    study = loop(Empirical(table) if rows else None)
    before = json.dumps(object_to_json(list(study.strategy.nodes_by_name.values())))
    study.attach(80).run(1)
    assert json.dumps(object_to_json(list(study.strategy.nodes_by_name.values()))) == before
    assert len(before) < 4096


def test_a_newer_format_is_refused(loop, tmp_path):
    loop().client.save_to_json_file(str(file := tmp_path / "client.json"))
    saved = json.loads(file.read_text())
    saved["generation_strategy"]["nodes"][0]["version"] = 99
    file.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="Upgrade"):
        Client.load_from_json_file(str(file))


def test_a_client_that_disagrees_with_the_inputs_can_still_be_saved(loop, tmp_path):
    study = loop(parameters=[RangeParameterConfig("other", (0.0, 1.0), "float")])
    study.attach([{"other": k / 8} for k in range(6)], lambda point: point["other"])
    assert len(reloaded(study.client, tmp_path).summarize()) == 6


def test_a_reset_clone_starts_again(loop):
    study, fresh = loop(), loop()
    first = study.run(5)[0]
    fresh.client.set_generation_strategy(study.strategy.clone_reset())
    assert fresh.next() == first
    assert extreme_strategy(loop.inputs, seed=0) == extreme_strategy(loop.inputs, seed=0)
    assert extreme_strategy(loop.inputs, seed=0) != extreme_strategy(loop.inputs, seed=1)


def test_a_batch_trial_gets_distinct_arms(loop):
    strategy = loop().strategy
    ((run,),) = strategy.gen(strategy.experiment, n=3)
    assert [arm.parameters for arm in run.arms] == list(loop().ask(3).values())


def test_ax_refuses_the_narrow_range_that_ax_parameters_widens():
    with pytest.raises(UserInputError, match="very small"):
        Client().configure_experiment([RangeParameterConfig("x", (0.0, 1.4e-5), "float")])
