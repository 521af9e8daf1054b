"""A study on SLURM whose driver is killed, and whose jobs are cancelled, at random.

It uses the SLURM that `sbatch` finds, and cancels only its own jobs. The solver saves its state and
exits with 0 when it is stopped, and keeps its own account of each start and end. The study's
results are then checked against that account.

    python -m benchmarks.slurm_campaign --directory benchmark_results/campaign
"""

import argparse
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from botorch_extreme.study.slurm import queue
from botorch_extreme.study.storage.store import DiskRunStore

SOLVER = """
trap 'echo "cut $1" >> "$4/account"; echo -63; exit 0' TERM
echo "start $1" >> "$4/account"
sleep $((4 + $1 % 7)) & wait $! || { echo "cut $1" >> "$4/account"; echo -63; exit 0; }
awk "BEGIN { printf \\"%.15g\\n\\", 300 + 20 * ($2) + 5 * ($3) * ($3) }"
echo "end $1" >> "$4/account"
"""
STUDY = """
budget = {budget}
seed = {seed}
refit_every = 10
inputs.a.distribution = "norm"
inputs.b.distribution = "norm"
[simulator]
command = ["sh", "{{study_dir}}/solver.sh", "{{run}}", "{{a}}", "{{b}}", "{{study_dir}}"]
workers = 6
[simulator.slurm]
time = 10
"""
SIGNALS = [signal.SIGKILL, signal.SIGKILL, signal.SIGINT, signal.SIGHUP]
CANCELS_A_SECOND = 0.12


def drive(folder: Path, budget: int, rng: random.Random) -> Counter[str]:
    """Start drivers until the study has ended, and return what was done to them and their jobs."""
    events: Counter[str] = Counter()
    store, journal = DiskRunStore(folder / "study_results"), folder / "study_results/journal.jsonl"

    def size() -> int:
        return journal.stat().st_size if journal.exists() else 0

    while sum(run.status in ("completed", "failed") for run in store.refresh()) < budget:
        command, known = rng.choice(["run", "run", "step"]), size()
        with (folder / "drivers.log").open("a") as log:
            driver = subprocess.Popen(
                [sys.executable, "-m", "botorch_extreme", command, str(folder / "study.toml")],
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in SIGNALS[2:]],
            )
        deadline = None
        while driver.poll() is None:
            time.sleep(0.05)
            if deadline is None and size() > known:  # so that it is killed at work, not importing
                deadline = time.monotonic() + rng.expovariate(1 / 8)
            if deadline is not None and time.monotonic() > deadline:
                driver.send_signal(number := rng.choice(SIGNALS))
                events[f"drivers ended by {number.name}"] += 1
                driver.wait()
            elif rng.random() < 0.05 * CANCELS_A_SECOND and (
                live := queue.live_jobs(store.with_status("running"))
            ):
                _, job = rng.choice(live)
                queue.cancel([job.id])
                events[f"jobs cancelled while {job.state.lower()}"] += 1
        events[f"drivers started by `{command}`"] += 1
    return events


def audit(folder: Path) -> dict[str, int]:
    """Return the counts that the solver's account and the study's journal give."""
    account = [line.split() for line in (folder / "account").read_text().splitlines()]
    ends = Counter(int(run) for word, run in account if word == "end")
    runs = DiskRunStore(folder / "study_results").runs
    done = [run for run in runs if run.status == "completed"]
    errors = [
        run.values["output"] - (300 + 20 * run.inputs["a"] + 5 * run.inputs["b"] ** 2)
        for run in done
    ]
    return {
        "runs completed": len(done),
        "runs failed": sum(run.status == "failed" for run in runs),
        "solvers started": sum(word == "start" for word, _ in account),
        "solvers cut off, with exit code 0": sum(word == "cut" for word, _ in account),
        "finished runs lost": len(set(ends) - {run.run for run in done}),
        "runs solved to the end twice": sum(count > 1 for count in ends.values()),
        "wrong results recorded": sum(abs(error) > 1e-9 for error in errors),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, required=True, help="new, and seen by the nodes")
    parser.add_argument("--budget", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    (folder := arguments.directory.absolute()).mkdir(parents=True)
    (folder / "solver.sh").write_text(SOLVER)
    (folder / "study.toml").write_text(STUDY.format(budget=arguments.budget, seed=arguments.seed))
    events = drive(folder, arguments.budget, random.Random(arguments.seed))
    for name, count in (dict(sorted(events.items())) | audit(folder)).items():
        print(f"{count:5}  {name}")


if __name__ == "__main__":
    main()
