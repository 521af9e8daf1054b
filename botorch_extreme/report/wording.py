"""The sentences and tables that the terminal and the page share."""

import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

Facts = dict[str, Any]

UNRESOLVED = "unresolved"
_PASSES = {"upper": "exceeds", "lower": "falls below"}
_STAGES = {
    "sobol": "runs are spread evenly over the inputs, before there is a model.",
    "core": "runs are chosen to learn the bulk of the distribution.",
    "log": "runs are chosen to learn its tails, or to look for an extreme that was missed.",
    "control": "runs repeat an earlier one after many failures, to see if the simulator works.",
    "told": "runs were given to the study, and not chosen by it.",
}
QUANTILE_HEADERS = ["lower quantile", "95% band", "upper quantile", "95% band"]


def printable(text: object, *, keep: str = "") -> str:
    """Text with its control characters written as escapes, but for those in `keep`."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in str(text))


def number(value: float | None, spread: float | None = None) -> str:
    """A value to four digits, or to as many more as show a hundredth of its spread."""
    if value is None:
        return "?"
    decades = [math.floor(math.log10(abs(x))) for x in (value, spread) if x]
    digits = 3 + decades[0] - decades[1] if len(decades) == 2 else 4
    return f"{value:#.{min(max(digits, 4), 12)}g}".removesuffix(".")


def chance(p: float) -> str:
    """A probability to two digits, as in ``1e-4`` or ``2.5e-3``."""
    mantissa, exponent = f"{p:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def counts(summary: Facts) -> str:
    """How many runs there are, and in what state."""
    total = len(summary["runs"])
    states = ", ".join(f"{n} {status}" for status, n in summary["counts"].items())
    return f"{total} run{'s' * (total != 1)}: {states}." if total else "No runs yet."


def cost_table(summary: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of what each fidelity cost."""
    total = sum(each["spent"] for each in summary["fidelities"]) or 1
    return ["fidelity", "cost of a run", "runs", "cost", "share"], [
        [
            str(f["name"]),
            f"{f['cost']:g}",
            str(f["runs"]),
            f"{f['spent']:g}",
            f"{f['spent'] / total:.0%}",
        ]
        for f in summary["fidelities"]
    ]


def agreement(summary: Facts, output: Facts) -> str:
    """Whose answer it is, and what the coarse runs are worth to it. Empty with one fidelity."""
    if not summary.get("fidelities"):
        return ""
    text = [f"The answer is that of the fidelity {summary['fidelities'][-1]['name']!r}."]
    for each in output["coarse"]:
        r = (
            "no known correlation"
            if each["correlation"] is None
            else f"a correlation of {each['correlation']:.3f}"
        )
        use = (
            f"Models that follow it have {each['weight']:.0%} of the weight"
            if each["weight"]
            else "It is not used"
        )
        text.append(f"The fidelity {each['name']!r} has {r} with those runs. {use}.")
    return " ".join(text)


def moments(output: Facts) -> str:
    """An output's mean and standard deviation."""
    mean, std = number(output["mean"], output["std"]), number(output["std"])
    return f"Mean {mean}, standard deviation {std}, from {output['runs']} runs."


def tail_table(output: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of tail quantiles."""
    rows = [[chance(row["probability"]), *_quantiles(row, output)] for row in output["tails"]]
    return ["probability", *QUANTILE_HEADERS], rows


def return_table(output: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of return levels, for the tails that were asked about."""
    sides = output.get("asked") or ["upper"]
    rows = [
        [f"{row['years']:,}", chance(row["probability"]), *_quantiles(row, output, sides)]
        for row in output["return_levels"]
    ]
    return [
        "years",
        "probability",
        *(h for side in sides for h in (f"{side} quantile", "95% band")),
    ], rows


def _quantiles(row: Facts, output: Facts, sides: Sequence[str] = ("lower", "upper")) -> list[str]:
    cells = []
    for tail in (row[side] for side in sides):
        if tail is None:
            cells += [UNRESOLVED, ""]
        else:
            level, low, high = (number(x, output["std"]) for x in (tail["level"], *tail["band"]))
            cells += [level, f"{low} to {high}"]
    return cells


def unit(summary: Facts, name: str) -> str:
    """An input's or an output's unit, or "". A summary from an earlier release has none."""
    return summary.get("setting", {}).get("units", {}).get(name, "")


def labelled(summary: Facts, name: str) -> str:
    """A name with its unit, as in ``stress (MPa)``."""
    return f"{name} ({unit(summary, name)})" if unit(summary, name) else name


def answers(summary: Facts, name: str) -> list[str]:
    """What was asked of an output, answered in a paragraph for each question."""
    output, found = summary["outputs"][name], []

    def value(x: float | None, of: str = name, spread: float | None = output["std"]) -> str:
        return f"{number(x, spread)} {unit(summary, of)}".strip()

    for each in output.get("limits", ()):
        event = f"{name} {_PASSES[each['side']]} {each['limit']:.10g} {unit(summary, name)}".strip()
        low, high = (chance(p) if p else "0" for p in each["band"])
        if each["probability"] is None:
            found.append(
                f"The probability that {event} is too small to resolve: "
                f"its 95% band is {low} to {high}."
            )
            continue
        index, least, most = (
            "?" if x is None else f"{x:.2f}"
            for x in (each["reliability_index"], *each["reliability_band"])
        )
        span = f"{least} or more" if most == "?" else f"{least} to {most}"
        text = (
            f"The probability that {event} is {chance(each['probability'])} "
            f"(95% band {low} to {high}). The reliability index is {index} ({span})."
        )
        if point := each["likeliest_input"]:
            where = ", ".join(f"{n} = {value(x, n, None)}" for n, x in point.items())
            text += f" The most likely failing input is {where}."
        found.append(text)
    if each := output.get("quantile"):
        p, rate = each["probability"], summary["rate"]
        what = f"The value that {name} {_PASSES[each['side']]} with probability {chance(p)}"
        what += f", the {1 / (p * rate):,.4g}-year level," if rate else ""
        band = " to ".join(number(x, output["std"]) for x in each["band"])
        found.append(
            f"{what} is {UNRESOLVED}."
            if each["level"] is None
            else f"{what} is {value(each['level'])} (95% band {band})."
        )
    return found


def sensitivity_table(output: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of the inputs' shares, the greatest first."""
    columns = sensitivity_columns(output)
    ranked = sorted(output["sensitivity"]["inputs"].items(), key=lambda item: -item[1]["total"])
    return ["input", *columns.values()], [
        [name, *(f"{row[key]:.0%}" for key in columns)] for name, row in ranked
    ]


def sensitivity_columns(output: Facts) -> dict[str, str]:
    """The shares to show, with their headers."""
    p = chance(output["sensitivity"]["probability"])
    tails = {f"{side}_tail": f"{side} tail, at {p}" for side in output["asked"]}
    return {"first": "variance, alone", "total": "variance, in all", **tails}


def input_table(summary: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of the inputs."""
    setting, rows = summary["setting"], []
    for name, each in setting["distributions"].items():
        low, median, high = (
            number(each[key], each["high"] - each["low"]) for key in ("low", "median", "high")
        )
        rows.append([labelled(summary, name), each["distribution"], median, f"{low} to {high}"])
    rows += [[name, "constant", f"{x:.10g}", ""] for name, x in setting["constants"].items()]
    return ["input", "distribution", "median", "0.1% to 99.9%"], rows


def record(summary: Facts) -> list[tuple[str, str]]:
    """What a reviewer needs to make the study again."""
    setting, changed = summary["setting"], summary["setting"]["solver_changed_at"]
    command = shlex.join(setting["command"]) if setting["command"] else ""
    facts = {
        "Solver command": command,
        "Solver changed": f"after the first {changed} runs, which were kept" if changed else "",
        "Seed": str(setting["seed"]),
        "Last run ended": (setting["last_run"] or "")[:16].replace("T", " ")
        + " UTC" * bool(setting["last_run"]),
        "Report made": f"{setting['date']}, by botorch_extreme {setting['version']}",
    }
    return [(name, text) for name, text in facts.items() if text]


def stages(summary: Facts) -> str:
    """What the stages of the study's runs mean."""
    used = {run["stage"] for run in summary["runs"]}
    return " ".join(
        f"\u201c{name}\u201d {meaning}" for name, meaning in _STAGES.items() if name in used
    )


def unresolved(output: Facts) -> str:
    """Why some quantiles are not given. Empty if all are."""
    rows = output["tails"] + output["return_levels"]
    if all(row["lower"] and row["upper"] for row in rows):
        return ""
    if output["depth"] >= 1:
        return "The table of inputs has too few rows to resolve any probability."
    return f"Probabilities below {chance(output['depth'])} cannot be resolved for these inputs."


def returns(summary: Facts, output: Facts) -> str:
    """What a return level is. Empty without a rate."""
    if not summary["rate"]:
        return ""
    rate = f"{summary['rate']:,.6g} events a year"
    if not output["return_levels"]:
        return f"At {rate}, no return period of up to 10,000 years holds two events."
    return f"Return levels, exceeded on average once in so many years, at {rate}:"


def check(output: Facts) -> str:
    """The leave-one-out check, in a sentence."""
    facts = output["check"]
    if facts["median_error"] is None or facts["coverage"] is None:
        return "The runs could not be predicted from one another."
    noise = (
        f" Noise of standard deviation {facts['noise']:.2g} was found." if facts["noise"] else ""
    )
    if facts.get("scatter"):
        noise = f" The likeliest shape of the scatter is: {facts['scatter']}."
    return (
        f"Each run, predicted from the others, is missed by {facts['median_error']:.2g} (median), "
        f"and {facts['coverage']:.0%} of the runs lie within their 95% intervals.{noise}"
    )


def failures(summary: Facts) -> str:
    """What the failed runs mean for the answer. Empty if none failed."""
    failed, mass = summary["counts"].get("failed", 0), summary["failure_probability"]
    if not failed:
        return ""
    opening = f"{failed} run{'s' * (failed != 1)} failed."
    # A summary that an earlier release stored has no band.
    ends = summary.get("failure_probability_band") or [0, 0]
    share, low, high = (f"{100 * p:.2g}%".replace("1e+02", "100") for p in (mass or 0, *ends))
    if mass:
        band = f" (95% band {low} to {high})" * bool(ends[1])
        return (
            f"{opening} The region where runs fail holds about {share} of the input "
            f"probability{band}. The quantiles rest on the model's guess there, and the extremes "
            "may lie in it."
        )
    most = f" One could hold up to {high} of the input probability." * bool(ends[1])
    hidden = "but a failed run may hide an extreme."
    return f"{opening} No failing region stands out so far, {hidden}{most}"


def reasons(summary: Facts) -> list[tuple[str, str]]:
    """The failed runs' numbers for each distinct reason, the commonest first."""
    groups = defaultdict(list)
    for run in summary["runs"]:
        if run["status"] == "failed":
            groups[run["reason"] or "no reason given"].append(str(run["run"]))
    ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
    return [(", ".join(runs), reason) for reason, runs in ordered]


def run_table(summary: Facts) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table of every run."""
    rows, seeded = [], any(run.get("seed") is not None for run in summary["runs"])
    for run in summary["runs"]:
        values = [*run["inputs"].values(), *run["outputs"].values()]
        cells = ["" if value is None else f"{value:.8g}" for value in values]
        cells += ["" if run["seed"] is None else str(run["seed"])] if seeded else []
        cells += [str(run["fidelity"])] if summary.get("fidelities") else []
        rows.append([str(run["run"]), *cells, run["stage"], run["status"]])
    return [
        "run",
        *(labelled(summary, name) for name in (*summary["inputs"], *summary["outputs"])),
        *["seed"] * seeded,
        *["fidelity"] * bool(summary.get("fidelities")),
        "stage",
        "status",
    ], rows
