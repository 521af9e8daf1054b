"""An ordinary Ax loop that chooses a design."""

import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from scipy import stats

import botorch_extreme as bx

LOAD, STRENGTH = stats.lognorm(0.2), {"mild": 1.0, "high": 2.0, "cast": 0.8}
INPUTS = bx.Independent(
    {"b": bx.Design(1, 3), "h": bx.Design(1, 3), "steel": bx.Design(values=STRENGTH.keys())}
    | {"load": LOAD}
)
LIMITS = {"usage": bx.Limit(upper=0.5, probability=1e-3)}


def simulate(point):
    area = point["b"] * point["h"]
    return {"weight": area, "usage": point["load"] / (STRENGTH[point["steel"]] * area)}


def client_with(inputs=INPUTS, parameters=None, constraints=None, **options):
    client = Client()
    client.configure_experiment(parameters or inputs.ax_parameters(), constraints)
    client.configure_optimization(objective="-weight", outcome_constraints=["usage <= 0.5"])
    client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, **options))
    return client


@pytest.fixture(scope="module")
def client():
    parameters = INPUTS.ax_parameters()
    parameters[2] = ChoiceParameterConfig("steel", ["high", "cast", "mild"], "str", False)
    client = client_with(parameters=parameters, constraints=["b - h >= 0.5"], limits=LIMITS)
    for _ in range(7):
        for index, point in client.get_next_trials(2).items():
            client.complete_trial(index, simulate(point))
    return client


@pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")  # of few runs
def test_the_objective_and_the_constraints_choose_the_design_after_loading_too(client, tmp_path):
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    best = bx.best_design(loaded)
    b, h, steel = best.values.values()
    assert (steel, best.governing) == ("high", "usage")
    assert b - h >= 0.5 - 1e-9
    assert LOAD.isf(1e-3) <= b * h <= 1.15 * LOAD.isf(1e-3)
    assert best.cost_band[0] - 1e-3 <= b * h <= best.cost_band[1] + 1e-3
    assert (client.summarize().eval("b - h") >= 0.5).all()
    (point,) = loaded.get_next_trials(1, fixed_parameters={"steel": "cast"}).values()
    assert point["steel"] == "cast"


def test_ax_predicts_each_name_in_the_order_of_its_own_parameter(client):
    points = [{"b": 2.0, "h": 1.2, "steel": steel, "load": 1.0} for steel in STRENGTH]
    found = [each["usage"][0] for each in client.predict(points)]
    assert found == pytest.approx([simulate(point)["usage"] for point in points], rel=0.1)


def test_the_best_point_of_ax_warns(client):
    with pytest.warns(bx.ReliabilityWarning, match=r"Use `botorch_extreme.best_design\(client\)`"):
        client.get_best_parameterization(use_model_predictions=False)


def test_it_also_warns_if_the_design_was_made_a_random_input():
    client = client_with(bx.Independent({"b": stats.uniform(1, 2), "load": LOAD}))
    client.complete_trial(client.attach_trial({"b": 1.0, "load": 0.4}), {"weight": 1, "usage": 0.4})
    with pytest.warns(bx.ReliabilityWarning, match="Declare what is chosen as a `Design`"):
        client.get_best_parameterization()


def test_an_outcome_constraint_needs_a_target_before_any_run():
    with pytest.raises(ValueError, match=r"limits=\{'usage': Limit\(upper=0.5, probability="):
        client_with().get_next_trials(1)


def test_a_parameter_must_take_the_names_of_its_input():
    parameters = INPUTS.ax_parameters()
    parameters[2] = ChoiceParameterConfig("steel", ["high", "mild"], "str", False)
    with pytest.raises(ValueError, match="does not take just those"):
        client_with(parameters=parameters, limits=LIMITS).get_next_trials(1)
