"""The sentences and tables that the terminal and the page share."""

import math
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from botorch_extreme.inputs.base import listed
from botorch_extreme.report.many import leading_inputs, like_inputs, ranked_shares, unusual

Facts = dict[str, Any]
Table = tuple[list[str], list[list[str]]]  # the headers and the rows

UNRESOLVED = "unresolved"
NOTHING_ASKED = "It has no limit, so no runs were chosen for its tails, and they are not shown."
_MOST_FILES = 30
_PASSES = {"upper": "exceeds", "lower": "falls below"}
_STAGES = {
    "sobol": "runs are spread evenly over the inputs, before there is a model.",
    "core": "runs are chosen to learn the bulk of the distribution.",
    "log": "runs are chosen to learn its tails, or to look for an extreme that was missed.",
    "control": "runs repeat an earlier one after many failures, to see if the simulator works.",
    "told": "runs were given to the study, and not chosen by it.",
    "trial": "runs are the trials of an Ax experiment.",
}


def printable(text: object, *, keep: str = "") -> str:
    """Return text with its control characters written as escapes, except those in `keep`."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in str(text))


def number(value: float | None, spread: float | None = None) -> str:
    """Format a value to four digits, or to as many more as resolve a hundredth of its spread."""
    if value is None:
        return "?"
    decades = [math.floor(math.log10(abs(x))) for x in (value, spread) if x]
    digits = 3 + decades[0] - decades[1] if len(decades) == 2 else 4
    return f"{value:#.{min(max(digits, 4), 12)}g}".removesuffix(".")


def chance(p: float) -> str:
    """Format a probability to two digits, as in ``1e-4`` or ``2.5e-3``."""
    mantissa, exponent = f"{p:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def _runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count} runs"


def counts(summary: Facts) -> str:
    """Return a sentence that counts the runs in each state."""
    total = len(summary["runs"])
    states = ", ".join(f"{n} {status}" for status, n in summary["counts"].items())
    is_fitted = any(output["tails"] for output in summary["outputs"].values())
    if not total:
        return "The model does not show its runs." if is_fitted else "No runs yet."
    return f"{_runs(total)}: {states}."


def cost_table(summary: Facts) -> Table:
    """Return the table of what each fidelity cost."""
    total = sum(each["spent"] for each in summary["fidelities"]) or 1
    rows = []
    for each in summary["fidelities"]:
        name, cost, runs, spent = each["name"], each["cost"], each["runs"], each["spent"]
        rows.append([str(name), f"{cost:g}", str(runs), f"{spent:g}", f"{spent / total:.0%}"])
    return ["fidelity", "cost of a run", "runs", "cost", "share"], rows


def agreement(summary: Facts, output: Facts) -> str:
    """Name the target fidelity and say how much each coarse one helps. Empty with one fidelity."""
    if not summary.get("fidelities"):
        return ""
    text = [f"The answer is that of the fidelity {summary['fidelities'][-1]['name']!r}."]
    for each in output["coarse"]:
        r = each["correlation"]
        correlation = "no known correlation" if r is None else f"a correlation of {r:.3f}"
        text.append(f"The fidelity {each['name']!r} has {correlation} with those runs.")
        if each["weight"]:
            text.append(f"Models that follow it have {each['weight']:.0%} of the weight.")
        else:
            text.append("It is not used.")
    return " ".join(text)


def moments(output: Facts) -> str:
    """Return a sentence with an output's mean and standard deviation."""
    mean, std = number(output["mean"], output["std"]), number(output["std"])
    source = f", from {output['runs']} runs" if output["runs"] else ""
    return f"Mean {mean}, standard deviation {std}{source}."


def tail_table(output: Facts) -> Table:
    """Return the table of tail quantiles, for the tails that were asked about."""
    sides = shown(output)
    rows = [row for row in output["tails"] if row["probability"] >= 0.999 * min(sides.values())]
    return _quantile_table(rows, sorted(sides), output["std"])


def shown(output: Facts) -> dict[str, float]:
    """Return the least probability to show in each tail. An earlier release's summary has all."""
    return output.get("shown", {"lower": 0.0, "upper": 0.0})


def governing(shares: Mapping[str, float], where: str) -> str:
    """Say which parts govern, or return "" if there are not several."""
    listed = "; ".join(f"{name}, {share:.0%}" for name, share in shares.items())
    return f"The part that governs {where}: {listed}." if shares else ""


def parts(output: Facts) -> list[str]:
    """Return a sentence with a quantity's formula, and one for the parts that govern each tail."""
    p = chance(output["sensitivity"]["probability"])
    found = [f"It is {output['formula']}."] if output.get("formula") else []
    for side, shares in output.get("governing", {}).items() if shown(output) else ():
        found.append(governing(shares, f"in the {side} tail, past a probability of {p}"))
    return list(filter(None, found))


def system(summary: Facts) -> str:
    """Say how the system is likeliest to fail, or return "" if that is not known."""
    facts = summary.get("system") or {"governing": {}, "likeliest_input": None}
    text = governing(facts["governing"], "where any limit is passed")
    return f"{text}{_failing_input(summary, facts['likeliest_input'])}".strip()


def _failing_input(summary: Facts, point: Mapping[str, Any] | None) -> str:
    if not point:
        return ""
    shown = unusual(summary, point)
    values = (
        f"{name} = {x if isinstance(x, str) else number(x)} {unit(summary, name)}".strip()
        for name, x in shown.items()
    )
    rest = f", with the other {len(point) - len(shown)} nearer their medians"
    return f" The most likely failing input is {', '.join(values)}{rest if shown != point else ''}."


def return_table(output: Facts) -> Table:
    """Return the table of return levels, for the tails that were asked about."""
    entries = output["return_levels"]
    headers, rows = _quantile_table(entries, output.get("asked") or ["upper"], output["std"])
    rows = [[f"{entry['years']:,}", *row] for entry, row in zip(entries, rows, strict=True)]
    if any("by_storm" in entry for entry in entries):
        storms = [entry | {"upper": entry.get("by_storm")} for entry in entries]
        cells = _quantile_table(storms, ["upper"], output["std"])[1]
        rows = [[*row, *more[1:]] for row, more in zip(rows, cells, strict=True)]
        headers = [f"{x}, by event" if x.endswith("quantile") else x for x in headers]
        headers += ["upper, by storm", "95% band"]
    return ["years", *headers], rows


def clusters(output: Facts) -> str:
    """Say how the return levels count the events of one storm."""
    if any("by_storm" in entry for entry in output["return_levels"]):
        return (
            "The record's extremes come in clusters, or storms. By event, each event that passes "
            "the level counts as one. By storm, all of those in one storm count as one."
        )
    return (
        "Every event counts as one. If extremes come in clusters, as the hours of a storm do, "
        "clusters exceed a return level less often than this."
    )


def _quantile_table(entries: Sequence[Facts], sides: Sequence[str], spread: float) -> Table:
    headers = ["probability"]
    rows = [[chance(entry["probability"])] for entry in entries]
    for side in sides:
        headers += [f"{side} quantile", "95% band"]
        for row, entry in zip(rows, entries, strict=True):
            if (tail := entry[side]) is None:
                row += [UNRESOLVED, ""]
            else:
                value, low, high = (number(x, spread) for x in (tail["level"], *tail["band"]))
                row += [value, f"{low} to {high}"]
    return headers, rows


def unit(summary: Facts, name: str) -> str:
    """Return an input's or an output's unit, or "". A summary from an earlier release has none."""
    return summary.get("setting", {}).get("units", {}).get(name, "")


def labelled(summary: Facts, name: str) -> str:
    """Return a name with its unit, as in ``stress (MPa)``."""
    return f"{name} ({unit(summary, name)})" if unit(summary, name) else name


def answers(summary: Facts, name: str) -> list[str]:
    """Return a paragraph for each limit or quantile that was asked of an output."""
    output, found = summary["outputs"][name], []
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
        found.append(text + _failing_input(summary, each["likeliest_input"]))
    if each := output.get("quantile"):
        p, rate = each["probability"], summary["rate"]
        what = f"The value that {name} {_PASSES[each['side']]} with probability {chance(p)}"
        if rate:
            what += f", the {1 / (p * rate):,.4g}-year level by event,"
        band = " to ".join(number(x, output["std"]) for x in each["band"])
        if each["level"] is None:
            found.append(f"{what} is {UNRESOLVED}.")
        else:
            level = f"{number(each['level'], output['std'])} {unit(summary, name)}".strip()
            found.append(f"{what} is {level} (95% band {band}).")
    return found


def sensitivity_table(output: Facts) -> Table:
    """Return the table of the inputs' sensitivity shares, the greatest first."""
    columns, ranked = sensitivity_columns(output), ranked_shares(output)
    rows = [[name, *(f"{shares[key]:.0%}" for key in columns)] for name, shares in ranked]
    return ["input", *columns.values()], rows


def sensitivity_columns(output: Facts) -> dict[str, str]:
    """Return the keys of the shares to show, with their headers."""
    p = chance(output["sensitivity"]["probability"])
    tails = {f"{side}_tail": f"{side} tail, at {p}" for side in output["asked"]}
    return {"first": "variance, alone", "total": "variance, in all", **tails}


def input_names(summary: Facts) -> str:
    """Return the inputs' names. An array has one, and of many others only the first are given."""
    arrays = summary["setting"].get("arrays", {})
    whole = {n: f"{name} ({len(x['inputs'])})" for name, x in arrays.items() for n in x["inputs"]}
    return listed(list(dict.fromkeys(whole.get(name, name) for name in summary["inputs"])))


def input_table(summary: Facts) -> Table:
    """Return the table of the inputs."""
    setting, rows = summary["setting"], []
    for name, each in like_inputs(summary, partial(labelled, summary)):
        if each["median"] is None:  # it is chosen, or takes names
            rows.append([name, each["distribution"], "", ""])
            continue
        spread = each["high"] - each["low"]
        low, median, high = (number(each[key], spread) for key in ("low", "median", "high"))
        rows.append([name, each["distribution"], median, f"{low} to {high}"])
    rows += [[name, "constant", f"{x:.10g}", ""] for name, x in setting["constants"].items()]
    return ["input", "distribution", "median", "0.1% to 99.9%"], rows


def record(summary: Facts) -> list[tuple[str, str]]:
    """Return the labelled facts that a reviewer needs to reproduce the study."""
    setting = summary["setting"]
    changed, ended = setting["solver_changed_at"], setting["last_run"]
    files = list(setting.get("files", {}).items())
    facts = {
        "Author": setting.get("author") or "",
        "Solver": setting.get("solver_version") or "",
        "Solver command": shlex.join(setting["command"] or ()),
        "Solver changed": f"after the first {changed} runs, which were kept" if changed else "",
        **{f"SHA-256 of {name}": digest for name, digest in files[:_MOST_FILES]},
        "Further files": f"{len(files) - _MOST_FILES}, whose hashes are in the journal"
        if files[_MOST_FILES:]
        else "",
        "SHA-256 of the journal": setting.get("journal") or "",
        "Seed": "" if setting["seed"] is None else str(setting["seed"]),
        "Last run ended": f"{ended[:16].replace('T', ' ')} UTC" if ended else "",  # to the minute
        "Report made": f"{setting['date']}, by botorch_extreme {setting['version']}",
    }
    return [(name, text) for name, text in facts.items() if text]


def stages(summary: Facts) -> str:
    """Explain each stage that occurs among the study's runs."""
    used = {run["stage"] for run in summary["runs"]}
    return " ".join(
        f"\u201c{name}\u201d {meaning}" for name, meaning in _STAGES.items() if name in used
    )


def unresolved(output: Facts) -> str:
    """Explain why some quantiles are not given, or return "" if all are."""
    least = 0.999 * min(shown(output).values())
    rows = [row for row in output["tails"] if row["probability"] >= least] + output["return_levels"]
    if all(row["lower"] and row["upper"] for row in rows):
        return ""
    if output["depth"] >= 1:
        return "The table of inputs has too few rows to resolve any probability."
    return f"Probabilities below {chance(output['depth'])} cannot be resolved for these inputs."


def returns(summary: Facts, output: Facts) -> str:
    """Return the sentence that introduces the return levels, or "" without an event rate."""
    if not summary["rate"]:
        return ""
    rate = f"{summary['rate']:,.6g} events a year"
    if not output["return_levels"]:
        return f"At {rate}, no return period of up to 10,000 years holds two events."
    return f"Return levels, exceeded on average once in so many years, at {rate}:"


def check(output: Facts) -> str:
    """Describe the result of the leave-one-out check."""
    facts = output["check"]
    if facts["median_error"] is None or facts["coverage"] is None:
        return "The runs could not be predicted from one another."
    noise = ""
    if facts.get("scatter"):
        noise = f" The likeliest shape of the scatter is: {facts['scatter']}."
    elif facts["noise"]:
        noise = f" Noise of standard deviation {facts['noise']:.2g} was found."
    return (
        f"Each run, predicted from the others, is missed by {facts['median_error']:.2g} (median), "
        f"and {facts['coverage']:.0%} of the runs lie within their 95% intervals.{noise}"
    )


def failures(summary: Facts) -> str:
    """Explain what the failed runs mean for the answer, or return "" if none failed."""
    failed, mass = summary["counts"].get("failed", 0), summary["failure_probability"]
    if not failed:
        return ""
    opening = f"{_runs(failed)} failed."
    # A summary that an earlier release stored has no band.
    ends = summary.get("failure_probability_band") or [0, 0]
    share, low, high = (f"{100 * p:.2g}%".replace("1e+02", "100") for p in (mass or 0, *ends))
    if mass:
        band = f" (95% band {low} to {high})" if ends[1] else ""
        return (
            f"{opening} The region where runs fail holds about {share} of the input "
            f"probability{band}. The quantiles rest on the model's guess there, and the extremes "
            "may lie in it."
        )
    most = f" One could hold up to {high} of the input probability." if ends[1] else ""
    hidden = "but a failed run may hide an extreme."
    return f"{opening} No failing region stands out so far, {hidden}{most}"


def reasons(summary: Facts) -> list[tuple[str, str]]:
    """Return the failed runs' numbers for each distinct reason, the commonest first."""
    groups = defaultdict(list)
    for run in summary["runs"]:
        if run["status"] == "failed":
            groups[run["reason"] or "no reason given"].append(str(run["run"]))
    ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
    return [(", ".join(runs), reason) for reason, runs in ordered]


def run_table(summary: Facts) -> Table:
    """Return the table of every run. Of many inputs, it has those that matter most."""
    keys = ["stage", "purpose", "status"]
    if summary.get("fidelities"):
        keys.insert(0, "fidelity")
    if any(run.get("seed") is not None for run in summary["runs"]):
        keys.insert(0, "seed")
    rows, inputs = [], leading_inputs(summary)
    for run in summary["runs"]:
        values = [*(run["inputs"][name] for name in inputs), *run["outputs"].values()]
        cells = ["" if x is None else x if isinstance(x, str) else f"{x:.8g}" for x in values]
        cells += ["" if run.get(key) is None else str(run[key]) for key in keys]
        rows.append([str(run["run"]), *cells])
    names = [labelled(summary, name) for name in (*inputs, *summary["outputs"])]
    return ["run", *names, *keys], rows
