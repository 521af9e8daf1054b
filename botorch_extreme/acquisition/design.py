"""The criterion for choosing a design."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from scipy import linalg, special
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.cache import BoundsCache, thin
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.given import given
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import Response
from botorch_extreme.optimisation.goal import Cost, Goal, check_goal, read_constraints
from botorch_extreme.optimisation.problem import DesignProblem, tail_quantile
from botorch_extreme.optimisation.solver import Solver
from botorch_extreme.quantities.limits import Bound, Limit, read_limits

_BLUR = 0.15  # normal scores about a quantile, within which a point counts as lying at it
_LEAST_SLOPE = 0.05  # of a margin in the normal score, which an output that is not random lacks
_CAUTION = 1.5  # a model's own interval is widened so many times, since it is not yet calibrated
_LEAST_WEIGHT = 1e-3  # of a requirement that is surely met, or surely missed
_COST_WEIGHT = 10.0  # an error of 1% of the cost's spread counts as 10% in a probability
_KEPT_SHARE = 4  # of `num_points`, one in so many is kept for each column


class _Term(NamedTuple):
    """One error: a weighted sum of the widths of one column's intervals at `N` points."""

    column: str
    points: Tensor
    coefficients: np.ndarray
    weight: float


def _tail_terms(problem: DesignProblem, design: np.ndarray) -> Iterator[_Term]:
    """Yield the errors of the log probabilities at one design, and of a cost that is a quantile.

    A quantile moves by the mean of its margin's changes over the points that lie at it. A point
    counts as far as it might lie there.
    """
    for k, (_, bounds, probability) in enumerate(problem.tails):
        (Z, weights, inputs), score = problem.samples[k], -special.ndtri(probability)
        points = problem.points(design[None], Z, inputs)
        safe, usual, unsafe = (problem.excesses(bounds, points, c) for c in (-1, 0, 1))
        margin = usual.max(0)
        before, level, after = (tail_quantile(margin, weights, score + z) for z in (-0.3, 0, 0.3))
        slope = max(float(after - before) / 0.6, _LEAST_SLOPE)
        blur = np.hypot(_BLUR * slope, (unsafe - safe) / (2 * Z95))
        density = weights * np.exp(-0.5 * ((usual - level) / blur) ** 2) / blur
        density *= (usual == margin) | (margin < level)  # elsewhere another bound is passed anyway
        density /= density.sum() or 1.0
        if k < len(problem.goal.requirements):
            nearest = tail_quantile((unsafe if level < 0 else safe).max(0), weights, score)
            reach = _CAUTION * abs(nearest - level) + _BLUR * slope
            weight = max(float(np.exp(-0.5 * min(abs(level) / reach, 10) ** 2)), _LEAST_WEIGHT)
            rate = max(score, 1.0) / slope  # of the log probability, in the margin
        else:
            weight, rate = 1.0, _COST_WEIGHT * problem.units[bounds[0].column] / problem.cost_scale
        for bound, shares in zip(bounds, density, strict=True):
            yield _Term(bound.column, points, rate * shares / problem.units[bound.column], weight)


def _mean_terms(problem: DesignProblem, design: np.ndarray) -> Iterator[_Term]:
    """Yield the error that each output's mean makes in the cost of one design."""
    goal, points = problem.goal, problem.mean_points(design[None])
    outputs = [] if goal.cost.quantile else goal.cost.outputs(goal.inputs)
    means = {
        name: problem.predictions(name, points, 0, uncensored=False)[:1].mean(1) for name in outputs
    }
    columns = problem.space.columns(design[None]) | means
    for name in outputs:
        step = 1e-3 * problem.units[name]
        change = goal.cost.of(goal.inputs, columns | {name: means[name] + step})
        slope = np.nan_to_num(abs(change - goal.cost.of(goal.inputs, columns))[0] / step)
        rate = _COST_WEIGHT * slope / problem.cost_scale
        yield _Term(name, points, np.full(len(points), rate / len(points)), 1.0)


class DesignCache(BoundsCache):
    """One column's errors at the designs that may prove best, on the points that make them up."""

    def __init__(
        self, response: Response, terms: Sequence[_Term], count: int, *, closed_form: bool
    ) -> None:
        pool = torch.cat([term.points for term in terms]).to(response.like)
        rows = linalg.block_diag(*(term.coefficients for term in terms))
        coefficients = pool.new_tensor(rows) / 2  # an error is half of a width
        self._term_weights = pool.new_tensor([term.weight for term in terms])
        low, high = response.to_output(response.latent_interval(pool))
        widths = (high - low).nan_to_num().clamp(0, 1e100)
        shares = self._term_weights / (1 + coefficients @ widths) @ coefficients * widths
        kept, chance = thin(shares + 1e-300, count, torch.arange(len(pool)).to(pool))
        self._coefficients, self._shares = coefficients[:, kept] / chance, shares[kept] / chance
        X, _ = response.space.split(pool[kept])
        moments = [gp.joined_moments(X) for gp in response.latents]
        super().__init__(response, pool[kept], 1 / chance, moments, closed_form=closed_form)

    def error(self, runs: Tensor | None) -> Tensor:
        """Return the `b x S` values of this column's part of Q, once `b x q` runs are made."""
        lower, upper = self.bounds(runs)
        widths = (upper - lower).nan_to_num().clamp(0, 1e100)
        return (widths @ self._coefficients.T).log1p() @ self._term_weights

    def proposal_weights(self) -> Tensor:
        return self._shares

    def extent(self) -> float:
        return float(self._term_weights.sum())


class qDesignError(DistributionCriterion):
    """Q = sum_j a_j log(1 + e_j): the errors that could change which design is best.

    Two designs count: the best one if the model is right, and the best one if it is too pessimistic
    everywhere by 1.96 standard deviations. At each, there is an error e_j of the logarithm of each
    probability that has a target, and one of the cost. It is the change between the model's bounds,
    as in Mohamad and Sapsis (2018), to first order. The weight a_j falls from 1 as a requirement
    becomes sure to be met or missed there. The value is -Q, once the candidates have been run.

    Args:
        model: A fitted Gaussian process, over the design variables and the random inputs together.
        inputs: Those inputs, with at least one `Design`.
        outputs: A name for each of the model's outputs.
        minimize: The cost, as in the manual's table of options.
        limits: A `Limit` for any of the outputs, or for the system.
        constraints: Inequalities among the design variables. They restrict the designs, so give
            them to the optimiser as well if they also restrict the runs.
        **options: Those of `DistributionCriterion` that do not select an output or a focus.

    Attributes:
        design: The best design if the model is right, by name. It has no margin of safety.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"area": bx.Design(1, 4), "load": stats.lognorm(0.2)})
        >>> X, _ = inputs.integration_points(16)
        >>> model = bx.ExtremeGP(X, X[:, 1:] / X[:, :1], inputs=inputs)
        >>> limits = {"stress": bx.Limit(upper=1, probability=1e-3)}
        >>> goal = {"minimize": "area", "limits": limits}
        >>> acqf = bx.qDesignError(model, inputs, outputs=["stress"], **goal)
        >>> round(acqf.design["area"], 1)
        1.9
        >>> X, _ = optimize_acqf(acqf, inputs.bounds, q=2, num_restarts=2, raw_samples=32)
    """

    takes_fidelities = True

    def __init__(
        self,
        model: Model,
        inputs: InputDistribution,
        *,
        outputs: Sequence[str],
        minimize: Any,
        limits: Mapping[str, Limit] | None = None,
        constraints: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        for name in options.keys() & {"focus", "log_axis", "objective", "posterior_transform"}:
            raise TypeError(
                f"qDesignError takes no {name}. Its limits and its cost say what matters."
            )
        self._outputs = [outputs] if isinstance(outputs, str) else list(outputs)
        # A planner passes its whole goal, in which a limit may bound columns of other names.
        is_goal = isinstance(minimize, Goal)
        self._goal = minimize if is_goal else _goal(inputs, minimize, limits, constraints)
        for name in set(self._goal.columns) - set(self._outputs):
            raise ValueError(f"{name!r} is not among the outputs {self._outputs}, nor an input.")
        super().__init__(model, inputs, **options)

    def _caches(self, responses: Sequence[Response]) -> list[Any]:
        if len(responses) != len(self._outputs):
            raise ValueError(
                f"The model has {len(responses)} outputs, but their names are {self._outputs}."
            )
        named, settings = dict(zip(self._outputs, responses, strict=True)), self._settings
        count = max(settings["count"] // 2, 64)
        problem = DesignProblem(self._goal, named, count=count, seed=settings["seed"])
        best = Solver(problem, 0).search(starts=2).design
        problem.adapt(best)
        best = Solver(problem, 0).refined(best).design
        terms = [*_tail_terms(problem, best), *_mean_terms(problem, best)]
        hopeful = Solver(problem, -1).search(starts=1, known=best).design
        terms += [*_tail_terms(problem, hopeful), *_mean_terms(problem, hopeful)]
        self.design = problem.space.values(best)
        self.deciding_inputs = given(self.inputs, self.design)
        self.deciding_probability = min((each.probability for each in problem.tails), default=0.5)
        return [
            DesignCache(
                named[column].uncensored(),
                [term for term in terms if term.column == column],
                settings["count"] // _KEPT_SHARE,
                closed_form=settings["closed_form"],
            )
            for column in self._goal.columns
        ]

    def _value(self, cache: DesignCache, X: Tensor | None) -> Tensor:
        return -cache.error(X)

    def baseline(self) -> Tensor:
        """Return -Q as it stands, with the pending runs and no more."""
        return torch.stack([self._value(each, None).mean() for each in self.caches]).sum()


def _goal(inputs: InputDistribution, minimize: Any, limits: Any, constraints: Any) -> Goal:
    cost, checked = Cost.read("minimize", minimize), read_limits("limits", limits or {}) or {}
    check_goal(inputs, cost, checked)
    inequalities = read_constraints("constraints", constraints or ()) or ()
    for each in inequalities:
        each.check(inputs)
    bounds = [Bound(n, n, side, x) for n, each in checked.items() for side, x in each.sides.items()]
    return Goal.of(inputs, cost, checked, bounds, inequalities)
