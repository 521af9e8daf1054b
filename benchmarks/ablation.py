"""What each feature of the surrogate earns: the error without it, over the error with it.

    python -m benchmarks.ablation

It refits the first 70% of the runs of each default study in the records of `benchmarks.studies`.
Those runs were chosen with every feature, which favours them a little.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import nullcontext
from unittest import mock

import numpy as np
import torch
from scipy import stats

import botorch_extreme as bx
from benchmarks.problems import PROBLEMS, TUNED
from benchmarks.studies import RESULTS, inputs_of, read, truth_of
from benchmarks.summary import NEGLIGIBLE, table
from botorch_extreme.models.fitting import selection


def _without(feature: str):
    """Keep model selection from one feature."""
    if feature == "pieces":
        return mock.patch.object(selection, "piecewise_fits", return_value=[])
    if hasattr(selection._Search, f"try_{feature}") and feature != "noise":
        return mock.patch.object(selection._Search, f"try_{feature}")
    affordable = selection._affordable

    def allowed(spec, runs) -> bool:
        used = feature in (spec.kernel, spec.warp) or getattr(spec, feature, False)
        return not used and affordable(spec, runs)

    return mock.patch.object(selection, "_affordable", allowed)


FEATURES = [
    "window",
    "pieces",
    "symmetry",
    "input_warp",
    "trend",
    "additive",
    "oblique",
]


def errors(records, feature: str | None) -> dict[str, float]:
    found = defaultdict(list)
    with _without(feature) if feature else nullcontext():
        for record in records:
            problem = PROBLEMS[record["problem"]]
            X = np.array(record["runs"][: round(0.7 * problem.budget)])
            inputs, Y = inputs_of(problem), torch.from_numpy(problem.simulate(X)[:, None])
            answer = bx.OutputDistribution(
                bx.ExtremeGP(torch.from_numpy(X), Y, inputs=inputs), inputs
            )
            found[problem.name].append(
                max(truth_of(problem.name).error(answer.predict), NEGLIGIBLE)
            )
    return {name: stats.gmean(values) for name, values in found.items()}


def main() -> None:
    torch.set_num_threads(1)
    records = [r for r in read(RESULTS) if r["method"] == "default" and r["problem"] in TUNED]
    usual, rows = errors(records, None), []
    for feature in FEATURES:
        ratios = {name: error / usual[name] for name, error in errors(records, feature).items()}
        most = max(ratios, key=ratios.get)
        rows.append([feature, stats.gmean(list(ratios.values())), ratios[most], most])
    table(["without", "error, as a multiple", "greatest", "on"], rows)


if __name__ == "__main__":
    main()
