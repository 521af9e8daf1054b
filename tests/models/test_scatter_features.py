"""A stochastic simulator that jumps, is capped, or changes the shape of its scatter."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.models.scatter import shapes
from botorch_extreme.models.scatter.border import likeliest_border
from botorch_extreme.models.scatter.transform import Cap, Transform

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
PLANE = bx.Independent({"a": stats.norm(), "b": stats.norm()})
LINE = bx.Independent({"a": stats.norm()})


def fitted(function, n, inputs=PLANE):
    X = 1.5 * inputs.sample(n, seed=0)
    y = function(*X.numpy().T, np.random.default_rng(1))
    return bx.StochasticGP(X, torch.tensor(y)[:, None], inputs=inputs)


def quantile_at(model, x, score):
    lead, X = model.lead, torch.tensor(x).double()
    values = [gp.mean(X) for gp in lead.gps]
    return lead.transform.inverse(lead.quantity(values, torch.tensor(score).double()))[0].tolist()


@pytest.mark.parametrize("normal", [(1.0, 0.0), (0.8, -0.6)])
def test_a_jump_stays_sharp(normal):
    def simulate(a, b, rng):
        beyond = np.c_[a, b] @ normal > 1
        return a + 0.5 * b - 3 * beyond + 0.2 * rng.normal(size=len(a))

    X = np.outer([0.7, 1.3], normal)
    expected = X @ [1, 0.5] - [0, 3]
    assert quantile_at(fitted(simulate, 100), X, 0.0) == pytest.approx(expected, abs=0.25)


def test_a_smooth_simulator_gets_no_border():
    model = fitted(lambda a, b, rng: np.sin(a) + b**2 / 4 + 0.2 * rng.normal(size=len(a)), 100)
    assert sum(weight for weight, each in model.components if each.fit.border) < 0.1


def test_the_matched_filter_gives_the_evidence_for_a_step():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(20, 1))
    K, r = np.exp(-((u - u.T) ** 2)) + 0.1 * np.eye(20), 3.0 * (u[:, 0] > 0.2)
    precision = np.linalg.inv(K)
    odds, border = likeliest_border(u, [(precision, precision @ r)])
    assert (border.side(u) == (r > 0)).all()
    step = 1.0 * ~border.side(u)
    evidence = [stats.multivariate_normal(cov=C).logpdf(r) for C in (K + np.outer(step, step), K)]
    assert odds == pytest.approx(evidence[0] - evidence[1] + border.log_prior)


@pytest.mark.parametrize("side", [1, -1])
def test_a_cap_holds_the_far_tail_back(side):
    def simulate(a, rng):
        free = a + rng.normal(size=len(a))
        return side * np.minimum(free, 2 + 0.15 * (free - 2))

    answer = bx.OutputDistribution(fitted(simulate, 150, LINE), LINE)
    found = answer.isf(1e-3) if side > 0 else -answer.ppf(1e-3)
    assert found == pytest.approx(
        2 + 0.15 * (2**0.5 * stats.norm.isf(1e-3) - 2), abs=0.2
    )  # not 4.4
    assert "held back" in answer.check().scatter


def test_a_capped_transform_has_its_inverse_and_its_jacobian():
    y = torch.linspace(0.5, 9, 40).double()
    plain = Transform.of(y.numpy(), log=True)
    cap = Cap(0.3, 1, 2.5)
    capped = Transform(True, plain.mean, plain.std, cap)
    assert torch.allclose(capped.inverse(capped.forward(y)), y)
    slopes = (capped.forward(y + 1e-7) - capped.forward(y)) / 1e-7
    both = plain.log_jacobian(y.numpy()) + cap.log_jacobian(plain.forward(y.numpy()))
    assert both == pytest.approx(float(slopes.log().sum()), rel=1e-5)


def test_the_skew_may_change_with_the_location():
    def simulate(a, rng):
        # Evenly spread levels make the sample's skew typical wherever one looks.
        levels = (0.618034 * stats.rankdata(a)) % 1
        share = ((a + 1.5) / 2).clip(0, 1)
        minimum, maximum = stats.gumbel_l.ppf(levels) + 0.577, stats.gumbel_r.ppf(levels) - 0.577
        return 3 * a + (1 - share) * minimum + share * maximum

    model = fitted(simulate, 300, LINE)
    low, middle, high = (np.array(quantile_at(model, [[-2.0], [2.0]], z)) for z in (-2.5, 0.0, 2.5))
    skews = (high - middle) / (middle - low)  # 2.35 for Gumbel's
    assert skews[0] < 1.1
    assert skews[1] > 1.5


def test_a_changing_shape_is_each_of_its_ends_there_and_consistent_between():
    first, last = shapes.departures()[0][3], shapes.departures()[3][0]
    shape, z = first.towards(last, 0.1, -1.0, 1.0), torch.linspace(-3, 3, 13).double()
    m = torch.tensor([[-2.0], [0.1], [2.0]]).double()
    e = shape.value(z, m)
    assert torch.allclose(e[0], first.value(z, m), atol=1e-6)
    assert torch.allclose(e[2], last.value(z, m), atol=1e-6)
    score, slope = shape.score(e, m)
    assert torch.allclose(score, z.expand(3, -1))
    density = stats.norm.logpdf(z) + slope.log().numpy()
    assert shape.log_density(e.numpy(), m.numpy())[0] == pytest.approx(density, abs=0.03)


def test_it_gets_the_diagnostics_of_any_other_model():
    X = PLANE.sample(120, seed=0)
    X = X[X[:, 1] < 0.3]
    y = X[:, :1] + 0.2 * LINE.sample(len(X), seed=2)
    y[X[:, 0].argmin()] += 9
    answer = bx.OutputDistribution(bx.StochasticGP(X, y, inputs=PLANE), PLANE)
    assert any("unsampled" in warning for warning in answer.check().warnings)
    assert any("surprised" in warning for warning in answer.check().warnings)
