"""What a report shows of many inputs: the few that matter, and like ones together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

from botorch_extreme.inputs.normal_space import are_many

Facts = dict[str, Any]

_MOST_NAMED = 8
_LEAST_SHARE = 0.01  # of the variance or of a tail, for an input to be named


def ranked_shares(output: Facts) -> list[tuple[str, dict[str, float]]]:
    """Return each input's shares, the greatest first. Of many, the least are added together."""
    shares = output["sensitivity"]["inputs"]
    ranked = sorted(shares.items(), key=lambda item: -item[1]["total"])
    if not are_many(len(ranked)):
        return ranked
    leading = sorted(shares, key=lambda name: -max(shares[name].values()))[:_MOST_NAMED]
    named = [(n, x) for n, x in ranked if n in leading and max(x.values()) >= _LEAST_SHARE]
    others = [each for name, each in ranked if name not in dict(named)]
    totals = {key: min(sum(each[key] for each in others), 1.0) for key in others[0]}
    return [*named, (f"the other {len(others)}" if named else f"all {len(others)}", totals)]


def leading_inputs(summary: Facts) -> list[str]:
    """Return the inputs in their order, or of many, those that matter most to any output."""
    names = list(summary["inputs"])
    if not are_many(len(names)):
        return names
    totals = dict.fromkeys(names, 0.0)
    for output in summary["outputs"].values():
        for name, shares in output.get("sensitivity", {}).get("inputs", {}).items():
            totals[name] = totals.get(name, 0.0) + max(shares.values())
    leading = sorted(names, key=lambda name: -totals[name])[:_MOST_NAMED]
    return [name for name in names if name in leading]


def unusual(summary: Facts, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return a point, or of many inputs, those that lie furthest from their medians."""
    if not are_many(len(point)):
        return dict(point)

    def distance(name: str) -> float:
        law = summary["setting"]["distributions"][name]
        if law["median"] is None or law["high"] == law["low"]:
            return float("inf")
        end = law["high"] if point[name] > law["median"] else law["low"]
        return abs(point[name] - law["median"]) / (abs(end - law["median"]) or 1.0)

    furthest = sorted(point, key=distance, reverse=True)[:_MOST_NAMED]
    return {name: x for name, x in point.items() if name in furthest}


def like_inputs(summary: Facts, labelled: Callable[[str], str]) -> Iterator[tuple[str, Facts]]:
    """Yield a label and a distribution for each array, input, or run of many like inputs."""
    laws, arrays = summary["setting"]["distributions"], summary["setting"].get("arrays", {})
    owners = {each: name for name, array in arrays.items() for each in array["inputs"]}

    def kind(name: str) -> Any:
        is_alone = name not in owners and not are_many(len(laws))
        return name if is_alone else (owners.get(name), summary["setting"]["units"].get(name))

    for _, group in groupby(laws, key=lambda name: (kind(name), laws[name])):
        first, *others = group
        law, span = laws[first], f"{first} to {others[-1]}" if others else first
        if first not in owners:
            yield f"{first} to {labelled(others[-1])}" if others else labelled(first), law
        elif (lost := arrays[owners[first]]["variance_lost"]) is None:
            yield f"{labelled(owners[first])}: {span}", law
        else:
            given = arrays[owners[first]]["distribution"] or "a field"
            text = f"{given}, whose terms {span} leave out {lost:.1%} of its variance"
            yield labelled(owners[first]), {"distribution": text, "median": None}
