"""What a job asks SLURM for, and its submission through submitit."""

from __future__ import annotations

import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from botorch_extreme.study.external import supervisor
from botorch_extreme.study.results import RunInterrupted
from botorch_extreme.study.slurm.queue import SchedulerDown

_SHORT_NAMES = {"cpus": "cpus-per-task", "memory": "mem", "name": "job-name"}
# The options that would break the link between a run and its job.
_REFUSED = {
    **dict.fromkeys(["array", "wrap", "clusters"], "the study submits one job of its own a run"),
    **dict.fromkeys(["wait", "parsable", "quiet", "test-only"], "the study must get the job's id"),
    **dict.fromkeys(["output", "error"], "the study reads the job's log, in its `jobs` folder"),
    "signal": "a solver that stops early on a signal would pass for one that has finished",
}
# A variable such as SBATCH_QOS overrides the script's option. These have irregular names.
_VARIABLES = {"time": "TIMELIMIT", "mem": "MEM_PER_NODE", "array": "ARRAY_INX"}
_OF_A_JOB = re.compile(r"SLURMD_|SLURM_(?!CONF|CLUSTERS|JWT)")
_TRANSIENT_ERROR = re.compile(
    r"Unable to contact|timed out|temporarily|try again|Zero Bytes|standby mode|Connection"
    r"|Transport endpoint|authentication|MaxSubmit|job submit limit|partition not available",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Request:
    """What the jobs of one fidelity ask for.

    Attributes:
        parameters: As `submitit.SlurmExecutor.update_parameters` takes them.
        python: The shell command that starts Python on a node.
        name: The start of each job's name.
        time_key: The setting that error messages name for raising the time limit.
        memory_key: The setting that they name for raising the memory limit.
    """

    parameters: Mapping[str, Any] = field(default_factory=dict)
    python: str = shlex.quote(sys.executable)
    name: str = "study"
    time_key: str = "the executor's `timeout_min`"
    memory_key: str = "the executor's `mem_gb`"

    @classmethod
    def of_table(cls, table: Mapping[str, Any], name: str) -> Request:
        """Return the request that a study file's table makes, from the options of `sbatch`."""
        options = {key: value for key, value in table.items() if key != "setup"}
        options = {key: value for key, value in options.items() if value is not False}
        # A failed `module load` must end the job, or another solver on the PATH might run.
        setup = [f"{{ {line}\n}} || exit 1" for line in table.get("setup", ())]
        if "ntasks" in options:  # submitit would ask for just one node
            options.setdefault("nodes", f"1-{options['ntasks']}")
        parameters = {"time": None, "wckey": None, "use_srun": False, "setup": setup}
        name = str(options.pop("job-name", name))
        return cls(parameters | {"additional_parameters": options}, name=name)

    @classmethod
    def of_executor(cls, executor: Any) -> Request:
        """Return the request of a user's `SlurmExecutor`, or of an `AutoExecutor` for SLURM."""
        parameters = dict(executor.parameters)
        given = parameters.get("additional_parameters") or {}
        options = {option_name(key): value for key, value in given.items()}
        python = getattr(getattr(executor, "_executor", executor), "python", cls.python)
        name = options.pop("job-name", parameters.pop("job_name", cls.name))
        return cls(parameters | {"additional_parameters": options}, python, name)


def option_name(key: str) -> str:
    """Return the long option of `sbatch` for a key. Raise if it is invalid or not allowed."""
    name = key.replace("_", "-")
    if not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise ValueError(
            f"`{key}` is not an option of sbatch. Write its long name, with no dashes."
        )
    if name in _REFUSED:
        raise ValueError(f"`{key}` cannot be set: {_REFUSED[name]}. Remove it.")
    return _SHORT_NAMES.get(name, name)


def check_ready(directory: Path) -> None:
    """Refuse a machine from which no job can be submitted, or a folder that SLURM cannot name."""
    try:
        import submitit  # noqa: F401
    except ImportError:
        raise ValueError(
            'it needs submitit. Install the `slurm` extra: pip install ".[slurm]", in a clone of '
            "botorch_extreme."
        ) from None
    if lacking := [name for name in ("sbatch", "squeue", "srun") if not shutil.which(name)]:
        raise ValueError(f"there is no {lacking[0]} on the PATH. Use a login node of the cluster.")
    if "\\" in str(directory) or not str(directory).isprintable():
        raise ValueError(
            f"SLURM cannot write its logs to {str(directory)!r}. Keep the study in a folder with "
            "no backslash or control character in its path."
        )


def log_of(job_file: Path, job_id: str) -> Path:
    """Return the file to which SLURM and the job's script write."""
    return job_file.with_suffix(f".{job_id}.log")


@contextmanager
def _clean_environment(options: Sequence[str]) -> Iterator[None]:
    """Hide variables that would override the options, and those of a job that runs the study."""
    keys = (*options, "array", "wait", "error")
    overriding = {"SBATCH_" + _VARIABLES.get(key, key.upper().replace("-", "_")) for key in keys}
    in_job = "SLURM_JOB_ID" in os.environ
    names = [n for n in os.environ if n in overriding or (in_job and _OF_A_JOB.match(n))]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def submit(request: Request, job_file: Path, name: str) -> str:
    """Submit a job that runs the supervisor on a file, and return its id.

    Raises:
        SchedulerDown: If trying again later may help. The job may have been submitted even so.
        RunInterrupted: If SLURM refuses the job.
    """
    import submitit
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    # The supervisor takes the place of submitit's own program, and ignores its arguments. That
    # program waits for a file which is moved after `sbatch` returns, so it would fail if this
    # process were killed in between. It also ignores the signal that a job is being ended.
    command = f"{request.python} -P {shlex.join([supervisor.__file__, str(job_file)])}"
    if not request.parameters.get("use_srun", True) and not request.parameters.get("teardown"):
        command = f"exec {command}"  # or the shell's death would cut the grace period short
    log = str(log_of(job_file, "ID")).replace("%", "%%").removesuffix("ID.log") + "%j.log"
    own = {
        "job_name": re.sub(r"[^\w.-]", "_", f"{request.name[:40]}-{name}"),
        "output": log,
        "signal": "B:URG@0",  # submitit's warning of the time limit would end a solver early
    }
    given = request.parameters.get("additional_parameters") or {}
    parameters = {**request.parameters, "additional_parameters": {**given, **own}}
    parameters["srun_args"] = [*(parameters.get("srun_args") or ()), f"--output={log}"]
    options = [key for key, value in (parameters | given | own).items() if value is not None]
    with tempfile.TemporaryDirectory() as scratch, _clean_environment(options):
        executor = submitit.SlurmExecutor(scratch, python=command)
        executor.update_parameters(**parameters | {"stderr_to_stdout": True})
        try:
            with redirect_stderr(io.StringIO()):  # the error repeats what is printed
                job = executor.submit(int)  # a dummy function, which the supervisor never calls
        except (FailedJobError, FailedSubmissionError) as error:
            words = " ".join(str(error).split())
            if _TRANSIENT_ERROR.search(words):
                raise SchedulerDown(words) from None
            raise RunInterrupted(f"SLURM refused its job: {words}. Correct its options.") from None
        shutil.copyfile(job.paths.submission_file, job_file.with_suffix(".sh"))
    return job.job_id
