"""The cheapest design whose bands meet its limits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from botorch_extreme.inputs.base import InputDistribution, check_inputs, described
from botorch_extreme.optimisation.goal import Requirement
from botorch_extreme.optimisation.problem import DesignProblem
from botorch_extreme.optimisation.solver import Solution, Solver
from botorch_extreme.output.answers import Answers
from botorch_extreme.output.check import warnings_about
from botorch_extreme.output.distribution import propagation_of, reliability_warnings, warn
from botorch_extreme.output.reliability import Chance, chance_of, table_of
from botorch_extreme.propagation.bands import SCORES
from botorch_extreme.quantities.limits import MET, NOT_MET, SYSTEM, UNDECIDED, Bound, Limit
from botorch_extreme.runs.derived import MARGIN

_POINTS = 2048  # for each tail
_STARTS = 4
_CHECKS = 6  # the most designs whose full bands are worked out
_SPARE = 0.003  # how far inside its limit a band is aimed, in the output's standard deviations
_WORTH_TRYING = 0.05  # a cheaper design is checked if it gains this share of the possible saving
_NEGLIGIBLE = 1e-3  # of the cost's spread between designs


@dataclass(frozen=True)
class BestDesign:
    """The cheapest design for which the whole 95% band of each probability meets its target.

    Attributes:
        values: The design, by name. If none is found to be safe, it is the one that comes nearest.
        verdict: "met" if it is safe and no warning stands. "not met" if no design can meet the
            limits. "undecided" if the runs cannot yet tell.
        cost: Its cost.
        cost_band: The 95% band of that. Both ends are the cost, if that is a known function.
        saving: How much less the true optimum might cost. NaN if this design is not safe.
        saving_from_runs: The part of that which more runs could find. The rest needs more data on
            the inputs.
        governing: The limit that comes nearest to its target, or None if there is no limit.
        reliability: The table of `Study.reliability` for this design, or None likewise.
        warnings: Why the verdict is not "met", in plain words.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"area": bx.Design(1, 4), "load": stats.lognorm(0.2)})
        >>> limits = {"output": bx.Limit(upper=1, probability=1e-3)}
        >>> study = bx.estimate(
        ...     lambda area, load: load / area, inputs, 16, minimize="area", limits=limits, seed=0,
        ...     progress=False,
        ... )
        >>> best = study.best_design()
        >>> best.verdict, round(best.values["area"], 1)
        ('met', 1.9)
    """

    values: dict[str, Any]
    verdict: str
    cost: float
    cost_band: tuple[float, float]
    saving: float
    saving_from_runs: float
    governing: str | None
    reliability: pd.DataFrame | None
    warnings: list[str]

    def __str__(self) -> str:
        is_safe = not math.isnan(self.saving)
        kind = "cheapest safe design" if is_safe else "design that comes nearest to its limits"
        text = f"The {kind} is {described(self.values, 6)}. It costs {self.cost:.6g}"
        text += f", and the optimum may cost up to {self.saving:.2g} less." if is_safe else "."
        lines = [f"{text} The limit on {self.governing} governs." if self.governing else text]
        if self.reliability is not None:
            columns = ["probability", "low", "high", "target", "verdict"]
            lines.append(self.reliability[columns].to_string(na_rep="", float_format="%.3g"))
        return "\n".join([*lines, *(f"Warning: {each}" for each in self.warnings)])


class _Check(NamedTuple):
    """A design's probabilities with their full bands, and each requirement's margin by those."""

    solution: Solution
    sides: dict[Bound, Chance]
    system: Chance | None
    margins: np.ndarray
    worst: float  # the greatest ratio of the top of a band to its target


def design_problem(answers: Answers, *, calibrated: bool, lean: int = 1) -> DesignProblem:
    """Return a study's goal on its models, whose errors are inflated if they are `calibrated`."""
    goal = answers.options.goal(answers.runs)
    assert goal is not None
    found = {name: propagation_of(answers.scalar(name)).response for name in goal.columns}
    inflations = {name: x.calibration.inflation for name, x in found.items()} if calibrated else {}
    return DesignProblem(
        goal.avoiding_crashes(answers.runs),
        found,
        count=_POINTS,
        seed=0,
        inflations=inflations,
        lean=lean,
    )


def optimum(problem: DesignProblem, caution: float, known: np.ndarray | None = None) -> Solution:
    """Return the best design by the quick estimates, which are left adapted to it."""
    solver = Solver(problem, caution)
    design = solver.search(_STARTS, known).design
    problem.adapt(design)
    return solver.refined(design)


def best_design(answers: Answers) -> BestDesign:
    """Return the cheapest design whose bands meet the limits. It issues no warning itself."""
    if answers.options.minimize is None:
        raise ValueError(
            "No design is best until there is a cost. Give one here or among the options, as in "
            "minimize='depth * width'."
        )
    problem = design_problem(answers, calibrated=True)
    likeliest = optimum(problem, 0)
    hopeful = optimum(problem, -1, likeliest.design)
    check = _cheapest_safe(answers, problem, optimum(problem, 1, likeliest.design), hopeful.cost)
    design, goal = check.solution.design, problem.goal
    values = problem.space.values(design)
    chosen = answers.at(values)
    cost, band, warnings = _cost(chosen, problem, design)
    table = None
    if limits := answers.options.limits:
        table = table_of(limits, check.sides, check.system or _system(chosen))
        for each in goal.requirements:
            warnings += table.loc[each.name, "warnings"]
    # The band reaches about as far below the likeliest cost as the safe design lies above it.
    mirrored = 2 * likeliest.cost - cost if problem.space.is_continuous.all() else cost
    least = min(hopeful.cost, mirrored, cost)
    verdict, savings = UNDECIDED if warnings else MET, [cost - least] * 2
    if goal.inputs.plausible:  # so far, they have been taken at the unsafe end of their band
        hopeful = optimum(design_problem(answers, calibrated=True, lean=-1), -1, hopeful.design)
        savings[0] = cost - min(hopeful.cost, least)
    if check.worst > 1:
        is_hopeless = (
            not hopeful.is_feasible and table is not None and NOT_MET in set(table["verdict"])
        )
        verdict, savings = NOT_MET if is_hopeless and not warnings else UNDECIDED, [math.nan] * 2
        warnings.insert(0, _UNSAFE[is_hopeless].format(described(values)))
    governing = None if table is None else _governing(table)
    warnings = list(dict.fromkeys(warnings))
    return BestDesign(
        values, verdict, cost, band, savings[0], savings[1], governing, table, warnings
    )


def warned(answers: Answers) -> BestDesign:
    """Return the best design, and issue its warnings."""
    best = best_design(answers)
    for message in best.warnings:
        warn(message)
    return best


_UNSAFE = {
    True: "No design was found that can meet the limits, and {} comes nearest. Do not build it. "
    "Widen the ranges of the design variables, or relax a limit.",
    False: "The runs cannot yet show that any design meets the limits, and {} comes nearest. Do "
    "not build it. Add runs, or data if the inputs are uncertain.",
}


def reliability_of(
    answers: Answers,
    limits: Mapping[str, Limit] | None,
    given: Mapping[str, Any] | None,
    under: InputDistribution | None,
) -> pd.DataFrame:
    """Return the table of `Study.reliability`. By default it is that of the best design, if any."""
    if under is not None:
        check_inputs(under)
    if given is None and answers.options.minimize is not None:
        given = warned(answers).values
    return replace(answers.with_limits(limits), given=given or {}, under=under).reliability()


def _cheapest_safe(
    answers: Answers, problem: DesignProblem, solution: Solution, least_cost: float
) -> _Check:
    """Check designs in turn, each time correcting the quick margins to match the full bands."""
    checks = [_checked(answers, problem, solution)]
    while len(checks) < _CHECKS and problem.goal.requirements:
        last, safe = checks[-1], [each.solution.cost for each in checks if each.worst <= 1]
        design = last.solution.design
        problem.adapt(design)
        usual, unsafe = (problem.evaluate(design[None], caution)[1][0] for caution in (0, 1))
        # The bands are a little noisy, so each design that narrowly fails makes the aim wider.
        misses = sum(each.worst > 1 for each in checks[1:])
        spare = _SPARE * 2**misses + 0.05 * misses * abs(last.margins - usual)
        solution = Solver(problem, 1, last.margins - unsafe + spare).refined(design)
        if any(np.allclose(solution.design, each.solution.design, 1e-9, 0) for each in checks):
            break
        if safe:
            least = max(_WORTH_TRYING * (min(safe) - least_cost), _NEGLIGIBLE * problem.cost_scale)
            if solution.cost > min(safe) - least:
                break
        checks.append(_checked(answers, problem, solution))
    return min(checks, key=lambda each: (max(each.worst, 1), each.solution.cost))


def _system(chosen: Answers) -> Chance | None:
    """Return the probability of passing any limit, if they bound several columns."""
    is_system = len({bound.column for bound in chosen.runs.bounds}) > 1
    return chance_of(chosen.scalar(MARGIN), "upper", 0.0) if is_system else None


def _checked(answers: Answers, problem: DesignProblem, solution: Solution) -> _Check:
    chosen, goal = answers.at(problem.space.values(solution.design)), problem.goal
    bounds, edges = answers.runs.bounds, {}
    sides: dict[Bound, Chance] = {}
    for column in dict.fromkeys(bound.column for bound in bounds):  # each answer is large
        answer = chosen.scalar(column)
        for bound in (each for each in bounds if each.column == column):
            sides[bound] = chance_of(answer, bound.side, bound.value, answers.diagnostics)
        edges[column] = propagation_of(answer).bands.quantiles(0.95)
    if not goal.requirements:
        return _Check(solution, sides, None, np.zeros(0), 0.0)
    system = _system(chosen) if any(each.name == SYSTEM for each in goal.requirements) else None
    highs = table_of(answers.options.limits or {}, sides, system)["high"]

    def margin(requirement: Requirement) -> float:
        """Each bound is given its present share of the target. Only the main ones count."""
        name, own, target = requirement
        greatest, excesses = max(sides[bound].high for bound in own), []
        for bound in (each for each in own if sides[each].high >= greatest / 10):
            share = sides[bound].high / highs[name] if highs[name] else 1.0
            score = -bound.sign * special.ndtri(target * share)
            edge = np.interp(score, SCORES, edges[bound.column][bound.sign > 0])
            excesses.append(bound.sign * (edge - bound.value) / problem.units[bound.column])
        return max(excesses)

    worst = max(highs[each.name] / each.probability for each in goal.requirements)
    return _Check(solution, sides, system, np.array(list(map(margin, goal.requirements))), worst)


def _cost(
    chosen: Answers, problem: DesignProblem, design: np.ndarray
) -> tuple[float, tuple[float, float], list[str]]:
    """Return a design's cost, its band, and the warnings about the outputs that it uses."""
    goal = problem.goal
    low, cost, high = (float(problem.evaluate(design[None], c)[0][0]) for c in (-1, 0, 1))
    warnings: list[str] = []
    for name in goal.cost.outputs(goal.inputs):
        answer = chosen.scalar(name)
        with reliability_warnings():  # the diagnostics give those that bear on the cost
            level = float(answer.ppf(0.5))
            if quantile := goal.cost.quantile:
                statistic, p = ("isf", quantile.sf) if quantile.sf else ("ppf", quantile.cdf)
                cost = level = float(getattr(answer, statistic)(p))
                low, high = map(float, answer.band(statistic, p))
        warnings += warnings_about(propagation_of(answer), chosen.diagnostics, (level, level))
    return cost, (low, high), warnings


def _governing(table: pd.DataFrame) -> str:
    """Return the limit nearest to its target. For the system's target, it is the likeliest one."""
    nearest = (table["high"] / table["target"]).idxmax()
    return str(table["high"].drop(SYSTEM).idxmax() if nearest == SYSTEM else nearest)
