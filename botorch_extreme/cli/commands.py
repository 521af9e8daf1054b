"""The `botorch-extreme` command: its arguments and its help. `actions.py` does the work."""

import signal
import sys
from enum import StrEnum
from importlib import import_module, metadata
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="The distribution of an expensive simulator's output, far tails included, from a few "
    "dozen runs.",
    epilog="Exit codes: 0 done; 1 the work could not be done; 2 a mistake in the command or in "
    "a file; 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

File = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


class Demo(StrEnum):
    oscillator = "oscillator"
    platform = "platform"


class Conflict(StrEnum):
    refuse = "refuse"
    repeat = "repeat"
    replace_ = "replace"


class Change(StrEnum):
    refuse = "refuse"
    keep = "keep"
    restart = "restart"


Retry = Annotated[bool, typer.Option("--retry-failed", help="Try each failed run once more.")]
OnChange = Annotated[
    Change,
    typer.Option(help="If the solver has changed: stop, keep the old runs, or move them aside."),
]


def _do(action: str, *arguments: Any, **options: Any) -> None:
    """Import and perform an action. The import is late because Ax and torch slow down `--help`."""
    import_module("botorch_extreme.cli.actions").perform(action, *arguments, **options)


def _show_version(asked: bool) -> None:
    if asked:
        print(metadata.version("botorch_extreme"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def demo(
    name: Annotated[Demo, typer.Argument(help="Which of the paper's studies.")] = Demo.oscillator,
    directory: Annotated[Path, typer.Option(help="Where to write the plots.")] = Path(),
    seed: Annotated[int, typer.Option(min=0, help="Fixes the choice of runs.")] = 0,
    budget: Annotated[int | None, typer.Option(help="Runs to make, if not the usual.")] = None,
    quiet: Quiet = False,
) -> None:
    """Run one of the paper's studies, and compare it with brute force."""
    _do("demo", name.value, directory=directory, seed=seed, budget=budget, progress=not quiet)


@app.command()
def check(
    file: File,
    far: Annotated[
        bool,
        typer.Option("--far", help="Make two far-out runs instead: all inputs high, then low."),
    ] = False,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Set one input, or the fidelity. Repeatable."),
    ] = None,
) -> None:
    """Make one run at the medians, outside the study, and show what went in and was read."""
    _do("check", file, far=far, at=at)


@app.command()
def run(
    file: File,
    retry_failed: Retry = False,
    on_change: OnChange = Change.refuse,
    quiet: Quiet = False,
) -> None:
    """Run the solver to the budget, and report. Run again, it resumes."""
    _do("run", file, progress=not quiet, retry_failed=retry_failed, on_change=on_change.value)


@app.command()
def step(
    file: File,
    retry_failed: Retry = False,
    on_change: OnChange = Change.refuse,
    quiet: Quiet = False,
) -> None:
    """Collect the finished SLURM jobs, submit the next, and exit. It suits cron."""
    _do("step", file, progress=not quiet, retry_failed=retry_failed, on_change=on_change.value)


@app.command()
def cancel(file: File) -> None:
    """End the study's SLURM jobs, and any solvers that a killed study left running."""
    _do("cancel", file)


@app.command()
def withdraw(
    file: File, runs: Annotated[list[int], typer.Argument(metavar="RUN...", help="Their numbers.")]
) -> None:
    """Mark runs as failed, such as one that diverged and still gave a number."""
    _do("withdraw", file, runs)


@app.command()
def status(file: File) -> None:
    """Print the queue, the runs and the answer so far. It writes nothing, so it is always safe."""
    _do("status", file)


@app.command()
def ask(
    file: File,
    n: Annotated[int, typer.Option("-n", "--runs", min=1, help="How many runs.")] = 1,
    pending: Annotated[
        bool, typer.Option("--pending", help="Print the runs that await results, and no new ones.")
    ] = False,
) -> None:
    """Print the next runs as CSV, for a wave tank or a batch queue.

    Add a column for each output, and give the file to `tell`.
    """
    _do("ask", file, n, pending=pending)


@app.command()
def tell(
    file: File,
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A CSV, text or .xlsx table of results.")
    ],
    on_conflict: Annotated[
        Conflict,
        typer.Option(
            help="What a new result for a completed run's inputs is: a mistake, a repeated "
            "measurement, or a correction."
        ),
    ] = Conflict.refuse,
    missing: Annotated[
        list[str] | None,
        typer.Option(
            help="A code for the result of a failed run, such as -999, or none. Repeatable."
        ),
    ] = None,
) -> None:
    """Take results, asked for or not: all of the file, or none of it.

    The table needs a column for each input and output. For a run with no result, write `failed`
    in a `status` column. Rows that the study already holds add nothing.
    """
    _do("tell", file, results, on_conflict=on_conflict.value, missing=missing)


@app.command()
def report(
    file: File,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the report as JSON, and nothing else.")
    ] = False,
    html: Annotated[
        Path | None, typer.Option(help="Where to write the page, if not in the study's directory.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the table of runs here.")] = None,
) -> None:
    """Print the tail table, and write an HTML page. It is safe while the study runs."""
    _do("report", file, as_json=as_json, html=html, csv=csv)


def main() -> None:
    """Run the command-line program."""
    # A queue's SIGTERM stops the solvers as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="botorch-extreme")
