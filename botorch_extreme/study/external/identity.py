"""The journal's record of a solver, which keeps results of different solvers from being mixed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_extreme.study.results import Run
from botorch_extreme.study.storage.resuming import difference

Identity = Mapping[str, Any]
"""The `solver` record of the journal: see docs/journal.md."""


def fingerprint(identity: Identity, run: Run) -> str:
    """Return a hash of the solver that makes a run. It is stored in the run's folder."""
    parts = [
        *(identity["simulator"].get(key) for key in ("command", "markers")),
        identity["templates"],
        identity.get("fidelities", {}).get(str(run.fidelity)),
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def changed_solver(old: Identity, new: Identity, runs: Sequence[Run]) -> str | None:
    """Describe how a solver differs from the one that made the runs, or return None."""
    for name in {**old["templates"], **new["templates"]}:
        if old["templates"].get(name) != new["templates"].get(name):
            return f'the file "{name}" of `simulator.templates` or `simulator.links` differs'
    if old["simulator"]["command"] != new["simulator"]["command"]:
        return f"`simulator.command` was {json.dumps(old['simulator']['command'])}"
    used = {str(run.fidelity) for run in runs} & set(old.get("fidelities", {}))
    before, after = (
        {
            "simulator": {"markers": each["simulator"].get("markers")},
            "fidelities": {name: each.get("fidelities", {}).get(name) for name in used},
        }
        for each in (old, new)
    )
    return difference(before, after, "")


def changed_scripts(old: Identity, new: Identity) -> list[str]:
    """Return the programs beside the study file whose content has changed."""
    before, after = old.get("scripts", {}), new.get("scripts", {})
    return [name for name in after if before.get(name, after[name]) != after[name]]


def changed_reading(old: Identity, new: Identity) -> str | None:
    """Describe how the keys for reading results differ, or return None."""
    before, after = (
        {
            "simulator": {key: each["simulator"].get(key) for key in ("result_file", "fail_on")},
            "outputs": each["outputs"],
        }
        for each in (old, new)
    )
    if "names" in old:  # older journals lack them
        before["simulator"]["outputs"], after["simulator"]["outputs"] = old["names"], new["names"]
    return difference(before, after, "")


def with_reading(identity: Identity, reading: Identity) -> dict[str, Any]:
    """Return a solver's record, updated with the keys from `Reader.identity`."""
    return {**identity, **reading, "simulator": identity["simulator"] | reading["simulator"]}
