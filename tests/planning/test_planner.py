"""One planner serves every way in, and says what each run is for."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.ax import quiet

FULL_EFFORT = False
NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
MIXED = bx.Independent({"a": stats.gumbel_r(), "b": stats.randint(1, 5)})
COSTS = {"coarse": 0.5, "fine": 1.0}


def simulate(a, b, fidelity="fine"):
    if a > 2.5 and b < 2:
        return None
    noise = np.random.default_rng(abs(hash((a, b)))).normal()
    load = a + np.sin(b) + 0.2 * a * b + 0.3 * (fidelity == "coarse")
    return {"sway": a * b, "load": load + 0.01 * noise}


@pytest.mark.parametrize(
    ("inputs", "options", "count"),
    [
        (MIXED, {"focus": {"load": (3, None), "sway": None}}, 10),
        (NORMAL, {"fidelities": COSTS}, 12),
        (NORMAL, {"stochastic": True, "initial_runs": 6}, 10),
    ],
    ids=["plain", "fidelities", "stochastic"],
)
def test_a_study_and_an_ax_loop_choose_the_same_runs(inputs, options, count):
    options |= {"seed": 3, "core_runs": 1, "outputs": ["sway", "load"]}
    study, client, parameters = bx.Study(inputs, **options), Client(), inputs.ax_parameters()
    if "fidelities" in options:
        parameters.append(ChoiceParameterConfig("fidelity", list(COSTS), "str", is_ordered=True))
    client.configure_experiment(parameters=parameters)
    client.configure_optimization(objective="load")
    client.configure_tracking_metrics(["sway"])
    client.set_generation_strategy(strategy := bx.extreme_strategy(inputs, **options))
    while len(study.runs) < count:
        with quiet():
            trials = client.get_next_trials(2)
        cases = study.ask(len(trials))
        assert cases[list(trials[cases.index[0]])].to_dict("index") == trials
        for index, point in trials.items():
            result = simulate(**point)
            study.tell(
                cases.loc[[index]].assign(
                    **result or {"sway": 0, "load": 0}, status="done" if result else "failed"
                )
            )
            with quiet():
                client.complete_trial(index, result) if result else client.mark_trial_failed(index)
    origins = [trial.generator_runs[0] for trial in strategy.experiment.trials.values()]
    assert client.summarize()["generation_node"].tolist() == study.runs["stage"].tolist()
    assert [each.gen_metadata["purposes"][0] for each in origins] == study.runs["purpose"].tolist()
    assert "criterion" in study.runs["purpose"].tolist()
    ours, theirs = study.distribution("load"), bx.fit_client(client, output="load")
    assert np.array_equal(ours.predict(study.runs), theirs.predict(study.runs))


@pytest.fixture(scope="module")
def told():
    """Rough results that span decades, for two outputs."""
    X = pd.DataFrame(1.5 * NORMAL.sample(23, seed=0).numpy(), columns=NORMAL.names)
    return X.assign(u=np.exp(2 * X.a + np.sin(3 * X.b)), v=np.exp(2 * X.b + np.sin(3 * X.a)))


def purpose_after(runs, **options):
    study = bx.Study(NORMAL, outputs=["u", "v"], seed=0, output_transform="log", **options)
    study.tell(runs)
    study.ask()
    return study.runs["purpose"].iloc[-1]


def test_with_two_outputs_each_run_still_counts_once(told):
    assert purpose_after(told) == "replicate"
    assert purpose_after(told, scout=False) == "small values"
    assert purpose_after(told[:22], scout=False) == "criterion"


def test_the_purpose_is_journalled_and_reported(tmp_path):
    bx.estimate(lambda a, b: a + b, NORMAL, 6, directory=tmp_path, progress=False)
    study = bx.Study.open(tmp_path)
    expected = ["design"] * 4 + ["criterion"] * 2
    assert study.runs["purpose"].tolist() == expected
    summary = report.summary(study)
    assert [run["purpose"] for run in summary["runs"]] == expected
    assert study.tell(study.runs).known == 6


def test_an_output_may_be_called_purpose():
    study = bx.estimate(lambda a, b: {"purpose": a}, NORMAL, 4, seed=0, progress=False)
    assert study.runs["purpose"].tolist() == study.runs["a"].tolist()


def test_a_focus_on_an_output_that_there_is_not_is_refused():
    with pytest.raises(ValueError, match=r"focus names 'lod'.*'load'") as error:
        bx.estimate(
            lambda a, b: {"load": a + b}, NORMAL, 7, focus={"lod": (3, None)}, progress=False
        )
    assert error.value.study.runs["status"].tolist() == ["completed"]
    client = Client()
    client.configure_experiment(parameters=NORMAL.ax_parameters())
    client.configure_optimization(objective="load")
    client.set_generation_strategy(bx.extreme_strategy(NORMAL, focus={"lod": (3, None)}))
    with quiet():
        client.complete_trial(client.attach_trial({"a": 0.0, "b": 0.0}), {"load": 1.0})
    with pytest.raises(ValueError, match="focus names 'lod'"):
        client.get_next_trials(1)


class Bare(bx.InputDistribution):
    """Only the abstract methods."""

    def __init__(self):
        super().__init__(NORMAL.names, NORMAL.bounds)

    def sample(self, n, *, seed=None):
        return NORMAL.sample(n, seed=seed)

    def log_prob(self, X):
        return NORMAL.log_prob(X)

    def integration_points(self, n=8192, *, seed=0):
        return NORMAL.integration_points(n, seed=seed)

    def quantiles(self, p):
        return NORMAL.quantiles(p)

    def normal_scores(self, X):
        return NORMAL.normal_scores(X)


@pytest.mark.parametrize("options", [{"design": "lhs"}, {"stochastic": True, "initial_runs": 7}])
def test_inputs_with_only_the_abstract_methods_serve_a_whole_study(options):
    study = bx.estimate(
        lambda a, b: 3 * a + 4 * b, Bare(), 10, core_runs=1, seed=0, progress=False, **options
    )
    assert "criterion" in set(study.runs["purpose"])
    assert study.distribution().isf(1e-3) == pytest.approx(5 * stats.norm.isf(1e-3), rel=0.05)


def test_a_study_needs_no_ax():
    code = """if True:
        import sys
        from scipy import stats
        import botorch_extreme as bx
        import botorch_extreme.cli.actions
        bx.qLogPdfL1, bx.fit, bx.ExtremeGP, bx.Quantile, bx.TableError
        study = bx.estimate(lambda a: a, bx.Independent({"a": stats.norm()}), 5, progress=False)
        print(round(study.distribution().std(), 1), "ax" in sys.modules, end=" ")
        print(len(study.client.summarize()))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("1.0 False 5\n", "")
