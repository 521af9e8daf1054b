"""The `botorch-extreme` command."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from enum import StrEnum
from importlib import metadata
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from botorch_extreme import report as reports
from botorch_extreme.ax import should_stop
from botorch_extreme.cli.demos import DEMOS
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.study import SimulatorError, Study
from botorch_extreme.study.results import SEED
from botorch_extreme.study.storage.journal import FILE_NAME
from botorch_extreme.tables import write_csv

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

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
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress bar.")]


class Demo(StrEnum):
    oscillator = "oscillator"
    platform = "platform"


class Conflict(StrEnum):
    refuse = "refuse"
    repeat = "repeat"
    replace_ = "replace"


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
    with _plain_errors():
        directory.mkdir(parents=True, exist_ok=True)
        DEMOS[name.value](directory=directory, seed=seed, budget=budget, progress=not quiet)


@app.command()
def run(
    file: File,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try each failed run once more.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Run the solver to the budget, and report. Run again, it resumes."""
    with _plain_errors(" No finished run is lost: the same command resumes."):
        setup = StudyFile(file)
        study = setup.run(progress=not quiet, retry_failed=retry_failed)
        if study.converged:
            _note(f"The tolerance of {setup.keys.tolerance:g} is met.")
        elif setup.keys.tolerance is not None:
            _note(f"The tolerance of {setup.keys.tolerance:g} is not met. Raise the budget.")
        _report(setup, study)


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
    with _plain_errors(), redirect_stdout(sys.stderr):
        setup = StudyFile(file)
        study = setup.study()
        runs = study.runs
        asked = runs.loc[runs["status"] == "pending"].filter([*study.inputs.names, SEED])
        if not pending:
            left = setup.keys.budget - len(runs)
            if left <= 0:
                waiting = f", of which {len(asked)} await results" if len(asked) else ""
                _exit(
                    f"The study has {len(runs)} runs{waiting}, and its budget is "
                    f"{setup.keys.budget}. Raise `budget` in {file} for more.",
                    FAILED,
                )
            tolerance = setup.keys.tolerance
            if tolerance is not None and should_stop(study.client, tolerance):
                _exit(f"The tolerance of {tolerance:g} is met. Lower it for more runs.", FAILED)
            asked = study.ask(min(n, left))
            if len(asked) < n:
                cause = "the budget is spent" if len(asked) == left else "no other case is left"
                _note(f"Only {len(asked)} of {n} runs: {cause}.")
    write_csv(asked.reset_index(), sys.stdout)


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
) -> None:
    """Take results, asked for or not: all of the file, or none of it.

    The table needs a column for each input and output. For a run with no result, write `failed`
    in a `status` column. Rows that the study already holds add nothing.
    """
    with _plain_errors():
        study = StudyFile(file).study()
        told = study.tell(results, on_conflict=on_conflict.value)
        status = study.runs["status"]
        print(
            f"Took {told.completed} results and {told.failed} failures; {told.known} rows were "
            f"already known. The study has {(status == 'completed').sum()} completed runs, and "
            f"{(status == 'pending').sum()} pending."
        )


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
    with _plain_errors():
        setup = StudyFile(file)
        if not (setup.directory / FILE_NAME).exists():
            _exit(f"There are no runs in {setup.directory} yet. Use `run`, or `ask`.", FAILED)
        study = setup.study()
        if csv is not None:
            write_csv(study.runs.reset_index(), csv)
        _report(setup, study, as_json=as_json, html=html)


def _report(
    setup: StudyFile, study: Study, *, as_json: bool = False, html: Path | None = None
) -> None:
    with redirect_stdout(sys.stderr):
        summary = reports.summary(study, rate=setup.keys.rate)
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False), flush=True)
    else:
        print(reports.format_summary(summary), flush=True)
    html = html or setup.directory / "report.html"
    with redirect_stdout(sys.stderr):
        reports.write_html(study, html, rate=setup.keys.rate, summary=summary)
    print(f"The report is in {html}", file=sys.stderr if as_json else sys.stdout)


@contextmanager
def _plain_errors(reassurance: str = "") -> Iterator[None]:
    """End with a message and an exit code, in place of a traceback."""
    try:
        yield
    except KeyboardInterrupt:
        _note(f"Interrupted.{reassurance}")
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        _exit(f"{error.strerror or error}{where}.{reassurance}", FAILED)
    except SimulatorError as error:
        _exit(str(error), FAILED)
    except ValueError as error:
        _exit(str(error), BAD_INPUT)


def _note(message: str) -> None:
    print(message, file=sys.stderr)


def _exit(message: str, code: int) -> NoReturn:
    _note(f"Error: {message}")
    raise typer.Exit(code)


def main() -> None:
    """The entry point."""
    # A queue's SIGTERM stops the solvers as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="botorch-extreme")
