import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig as Choice
from ax.api.configs import DerivedParameterConfig as Derived
from ax.api.configs import RangeParameterConfig as Range
from scipy import stats

from botorch_extreme.ax import fit_client
from botorch_extreme.inputs import Empirical, Independent
from botorch_extreme.search.search import NoCandidateError

HEIGHT = Range("height", (0.0, 15.0), "float")
PERIOD = Range("period", (3.0, 20.0), "float", scaling="log")
DEPTH = Range("depth", (10.0, 90.0), "float")


def test_the_users_own_parameters_give_the_same_runs(loop):
    parameters = [
        Derived("twice", "2 * height", "float"),
        PERIOD,
        Choice("mesh", ["fine"], "str", is_ordered=False),
        HEIGHT,
    ]
    study = loop(parameters=parameters)
    own, plain = study.run(6), loop().run(6)
    assert own == [{**p, "mesh": "fine", "twice": 2 * p["height"]} for p in plain]
    (prediction,) = study.client.predict(own[-1:])
    assert prediction["load"][0] == pytest.approx(loop.load(own[-1]), rel=1e-3)
    with pytest.warns(RuntimeWarning, match="out-of-design"):
        study.attach([{**own[0], "mesh": "coarse"}], lambda point: 1e6)
    assert len(fit_client(study.client).model.train_X) == 6


def test_constraints_and_fixed_inputs_hold_in_every_stage(loop):
    study = loop(constraints=["height + period <= 11"])
    assert all(point["height"] + point["period"] <= 11 for point in study.run(6))
    for asked in (study, loop(constraints=["height + period <= 11"])):
        points = asked.ask(2, period=9.0).values()
        assert {point["period"] for point in points} == {9.0}
        assert len({point["height"] for point in points if point["height"] <= 2}) == 2
    with pytest.raises(NoCandidateError, match="constraints"):
        loop(constraints=["height + period <= 11"]).ask(period=12.0)


def test_a_large_request_gets_the_rows_that_meet_the_constraint(loop):
    table = pd.DataFrame({"height": [1.5, 2.5, 2.5, 3.5, 9.5], "period": [4.5, 5.5, 5.5, 6.5, 7.5]})
    points = loop(Empirical(table), constraints=["height + period <= 11"]).ask(5).values()
    assert sorted(point["height"] for point in points) == [1.5, 2.5, 3.5]


def test_a_range_may_leave_out_a_negligible_tail(loop):
    inputs = Independent({"x": stats.norm()})
    study = loop(inputs, parameters=[Range("x", (-4.8, 4.8), "float")], focus=(5.5, None))
    assert 3 < max(abs(point["x"]) for point in study.run(7, lambda point: point["x"])) <= 4.8


def test_another_parameter_must_be_held_at_one_value(loop):
    study = loop(parameters=[HEIGHT, PERIOD, DEPTH])
    assert study.next(depth=62.0)["depth"] == 62.0
    with pytest.raises(ValueError, match=r"'depth'.*same in every trial"):
        study.ask(depth=30.0)
    study.attach([{"height": 1.0, "period": 8.0, "depth": 30.0}])
    with pytest.raises(ValueError, match=r"'depth'.*same in every trial"):
        fit_client(study.client)


@pytest.mark.parametrize(
    ("parameters", "held", "message"),
    [
        ([HEIGHT], {}, "'period' is not a parameter"),
        ([HEIGHT, PERIOD, DEPTH], {}, "'depth' has no distribution"),
        ([HEIGHT, Range("period", (3.0, 12.0), "float")], {}, "'period' ranges from 3 to 12"),
        ([HEIGHT, Range("period", (3, 20), "int")], {}, "'period' is continuous"),
        ([HEIGHT, Choice("period", [3.0, 20.0], "float", True)], {}, "'period' is continuous"),
        ([HEIGHT, Choice("period", [8.0], "float", True)], {}, "'period' is an input"),
        ([HEIGHT, Derived("period", "2 * height", "float")], {}, "'period' is an input"),
        ([HEIGHT, PERIOD], {"perod": 8.0}, "'perod'"),
        ([HEIGHT, PERIOD], {"period": 80.0}, "'period' to 80"),
    ],
)
def test_a_disagreement_names_the_parameter(loop, parameters, held, message):
    with pytest.raises(ValueError, match=message):
        loop(parameters=parameters).ask(**held)


def test_a_discrete_input_needs_each_of_its_values(loop):
    inputs = Independent({"k": stats.randint(1, 4)})
    points = loop(inputs, parameters=[Range("k", (0.0, 9.0), "float")]).ask(3).values()
    assert sorted(point["k"] for point in points) == [1.0, 2.0, 3.0]
    with pytest.raises(ValueError, match="'k' can be 2"):
        loop(inputs, parameters=[Choice("k", [1, 3], "int", True)]).ask()
