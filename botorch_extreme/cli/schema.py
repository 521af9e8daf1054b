"""The keys of a study file, and messages for mistakes in them."""

from __future__ import annotations

import datetime
import math
import re
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from botorch_extreme.core.arguments import check_tolerance, suggest
from botorch_extreme.core.ranges import check_range
from botorch_extreme.inputs.correlated import KINDS
from botorch_extreme.planning.options import OPTIONS
from botorch_extreme.quantities.formula import parse
from botorch_extreme.study.slurm.submission import option_name

MAX_WORKERS = 256
READING_KEYS = ("file", "after", "pattern", "column", "take", "blocks", "time", "start", "ends_at")


class StudyFileError(ValueError):
    """A mistake in a study file."""


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _command(value: Any) -> Any:
    if isinstance(value, str):
        raise ValueError('must be a list, such as ["solver", "{height}"]: no shell splits it')
    if isinstance(value, list):
        return [str(part) if type(part) is int else part for part in value]
    return value


def _budget(value: Any) -> Any:
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise ValueError("must be a number of runs, or with fidelities a cost, above 0")
    return value


def _column(value: Any) -> Any:
    if not (isinstance(value, str) and value.strip()) and not (type(value) is int and value > 0):
        raise ValueError("must be a heading, or a place counted from 1")
    return value


def _blocks(value: Any) -> Any:
    if value not in ("first", "last", "all") and not (type(value) is int and value > 0):
        raise ValueError('must be "first", "last", "all", or a block\'s number counted from 1')
    return value


def _pattern(value: str) -> str:
    try:
        groups = re.compile(value).groups
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(
            f"is no regular expression ({error}). Write it in 'single quotes'"
        ) from None
    if groups > 1:
        raise ValueError("must have just one group, round the number. Write others as (?:...)")
    return value


def _range(value: Any) -> Any:
    try:
        return check_range(value)
    except (TypeError, ValueError):
        raise ValueError("must be [low, high] with low below high, such as [0, inf]") from None


def _formula(value: str) -> str:
    try:
        parse(value)
    except ValueError as error:
        raise ValueError(f"cannot be read: {error}".removesuffix(".")) from None
    return value


def _markers(value: list[str]) -> list[str]:
    if len(value) != 2 or not all(re.fullmatch(r"\S*[^\s\w]\S*|_+", marker) for marker in value):
        raise ValueError('must be the signs before and after a name, such as ["<<", ">>"]')
    return value


def _slurm(table: dict[str, Any]) -> dict[str, Any]:
    """Return the options under the long names of `sbatch`, and the `setup` lines as a list."""
    options: dict[str, Any] = {}
    for key, value in table.items():
        if key in SimulatorKeys.model_fields:
            raise ValueError(f"has `{key}`, which belongs under [simulator], above this table")
        if key == "setup":
            lines = options[key] = _listed(value)
            if not isinstance(lines, list) or not all(
                isinstance(x, str) and x.strip() for x in lines
            ):
                raise ValueError('needs `setup` as a list of commands, such as ["module load gcc"]')
            continue
        try:
            name = option_name(key)
        except ValueError as error:
            raise ValueError(f"has a wrong key: {error}".removesuffix(".")) from None
        value = value.isoformat("seconds") if isinstance(value, datetime.time) else value
        if not isinstance(value, str | int) or not str(value).isprintable() or name in options:
            raise ValueError(f"needs `{key}` once, as one line of text, a whole number or true")
        options[name] = value
    return options


def _table_or_number(value: Any) -> Any:
    if not isinstance(value, dict) and type(value) not in (int, float):
        raise ValueError(
            "must be a table, such as one with a `distribution`, or a number for a constant"
        )
    return value


def _correlations(value: dict[str, Any]) -> Any:
    for name, row in value.items():
        numbers = isinstance(row, dict) and all(type(r) in (int, float) for r in row.values())
        if not numbers and not (name == "kind" and row in KINDS):
            raise ValueError(
                "must be a table with lines like `height.period = 0.6`, and perhaps a `kind` "
                f"from {list(KINDS)}"
            )
    return value


Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Words = Annotated[str, Field(pattern=r"\S")]
Names = Annotated[list[Text], BeforeValidator(_listed), Field(min_length=1)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class SimulatorKeys(_Table):
    """The `[simulator]` table."""

    command: Annotated[list[str], BeforeValidator(_command), Field(min_length=1)] | None = None
    outputs: Names | None = None
    workers: Annotated[int, Field(ge=1, le=MAX_WORKERS)] = 1
    timeout: Positive | None = None
    templates: dict[str, Text] = {}
    result_file: Text | None = None
    links: dict[str, Text] = {}
    markers: Annotated[list[str], AfterValidator(_markers)] | None = None
    fail_on: Annotated[list[Words], BeforeValidator(_listed)] | None = None
    version: Annotated[str | list[str], Field(min_length=1)] | None = None
    scheduler: Text | None = None
    slurm: Annotated[dict[str, Any], AfterValidator(_slurm)] | None = None

    @property
    def is_local(self) -> bool:
        """Whether the runs are made on this machine."""
        return self.scheduler is None and self.slurm is None

    @model_validator(mode="after")
    def _one_place(self) -> SimulatorKeys:
        if self.scheduler is not None and self.slurm is not None:
            raise ValueError("has both `scheduler` and [simulator.slurm]. Keep one of them")
        return self


class EmpiricalKeys(_Table):
    """The `[empirical]` table."""

    file: Text
    columns: Names | None = None
    weights: Text | None = None
    counts: Text | None = None
    missing: list[Any] | dict[str, list[Any]] | None = None
    units: dict[str, str] = Field({})


class FittedKeys(EmpiricalKeys):
    """The `[fitted]` table."""

    time: Text | None = None
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    periods: dict[str, Positive] | None = None


class OutputKeys(_Table):
    """An `[outputs.NAME]` table."""

    file: Text | None = None
    after: Words | None = None
    pattern: Annotated[Words, AfterValidator(_pattern)] | None = None
    column: Annotated[Any, AfterValidator(_column)] = None
    take: Literal["max_abs", "max", "min", "mean", "last"] | None = None
    blocks: Annotated[Any, AfterValidator(_blocks)] = None
    time: Annotated[Any, AfterValidator(_column)] = None
    start: Finite | None = None
    ends_at: Finite | None = None
    range: Annotated[Any, AfterValidator(_range)] = None
    unit: str | None = None
    lower_limit: Finite | None = None
    upper_limit: Finite | None = None
    formula: Annotated[Words, AfterValidator(_formula)] | None = None
    probability: Probability | None = None

    @property
    def limit(self) -> dict[str, float]:
        """The arguments of its `Limit`. Empty if it has none."""
        sides = {"lower": self.lower_limit, "upper": self.upper_limit}
        given = {side: x for side, x in sides.items() if x is not None}
        return given | {"probability": self.probability} if given and self.probability else given

    @model_validator(mode="after")
    def _consistent(self) -> OutputKeys:
        searched = self.after is not None or self.pattern is not None
        timed = (self.time, self.start, self.ends_at) != (None, None, None)
        if self.pattern is not None and (self.after is not None or self.column is not None):
            raise ValueError(
                "has `pattern`, which finds the number itself. Remove `after` and `column`"
            )
        if self.formula is not None and self.model_fields_set.intersection(READING_KEYS):
            raise ValueError("has a `formula`, so it is not read from a file. Keep one of the two")
        if self.probability is not None and not self.limit:
            raise ValueError("has a `probability`, so it needs an `upper_limit` or a `lower_limit`")
        if self.take is not None and self.column is None and not searched:
            raise ValueError("has `take`, so it needs a `column`, `after` or `pattern`")
        if self.blocks is not None and not searched:
            raise ValueError(
                "has `blocks`, so it needs `after` or `pattern` to say where each begins"
            )
        if timed and self.column is None:
            raise ValueError("needs a `column` for its `start`, `ends_at` or `time`")
        if self.start is not None and self.ends_at is not None and self.start > self.ends_at:
            raise ValueError("needs a `start` no later than its `ends_at`")
        lower, upper = self.lower_limit, self.upper_limit
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("needs a `lower_limit` below its `upper_limit`")
        return self


class FidelityKeys(BaseModel):
    """A `[fidelities.NAME]` table. Each key but the cost and a `slurm` table is a placeholder."""

    model_config = ConfigDict(extra="allow", strict=True)
    cost: Positive

    @property
    def slurm_options(self) -> dict[str, Any]:
        """What its jobs ask for, where that differs from [simulator.slurm]."""
        table = (self.model_extra or {}).get("slurm")
        return _slurm(table) if isinstance(table, dict) else {}

    @property
    def placeholders(self) -> dict[str, Any]:
        """The values that its runs get."""
        extra = (self.model_extra or {}).items()
        return {key: value for key, value in extra if key != "slurm" or not isinstance(value, dict)}

    @model_validator(mode="after")
    def _placeholders(self) -> FidelityKeys:
        _ = self.slurm_options  # reading them checks them
        for key, value in self.placeholders.items():
            number = type(value) in (int, float) and math.isfinite(value)
            text = isinstance(value, str) and "\0" not in value
            if not key.isidentifier() or not (number or text):
                raise ValueError(f"needs a word and then a number or a text, not `{key}`")
        return self


# The strategy checks its own options. These others are in the tables.
_IN_TABLES = ("outputs", "fidelities", "quantities", "limits")
STRATEGY_KEYS: dict[str, Any] = {name: (Any, None) for name in OPTIONS if name not in _IN_TABLES}
_StrategyKeys: Any = create_model("_StrategyKeys", __base__=_Table, **STRATEGY_KEYS)


class StudyKeys(_StrategyKeys):
    """The top level."""

    title: str | None = None
    author: str | None = None
    probability: Probability | None = None
    budget: Annotated[Any, AfterValidator(_budget)]
    tolerance: Annotated[float, AfterValidator(check_tolerance)] | None = None
    rate: Positive | None = None
    return_periods: Annotated[list[Positive], Field(min_length=1)] | None = None
    directory: Text | None = None
    inputs: dict[str, Annotated[Any, AfterValidator(_table_or_number)]] = Field({})
    outputs: dict[Text, OutputKeys] = Field({})
    fidelities: dict[Text, FidelityKeys] = Field({})
    correlation: Annotated[dict[str, Any], AfterValidator(_correlations)] = Field({})
    empirical: EmpiricalKeys | None = None
    fitted: FittedKeys | None = None
    simulator: SimulatorKeys = SimulatorKeys()

    @property
    def output_names(self) -> list[str]:
        """The outputs that the file names and the solver gives, in order."""
        names = dict.fromkeys([*(self.simulator.outputs or ()), *self.outputs])
        return [name for name in names if name not in self.formulas]

    @property
    def formulas(self) -> dict[str, str]:
        """The quantities that the file defines."""
        return {name: each.formula for name, each in self.outputs.items() if each.formula}


_TABLES: dict[str, type[_Table]] = {
    "": StudyKeys,
    "simulator": SimulatorKeys,
    "empirical": EmpiricalKeys,
    "fitted": FittedKeys,
}


def read_keys(document: dict[str, Any]) -> StudyKeys:
    """Return the checked keys of a parsed file."""
    try:
        return StudyKeys.model_validate(document)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key is also a missing one, and only the misspelling is worth reporting.
    faults = [fault for fault in faults if fault["type"] == "extra_forbidden"] or faults
    raise StudyFileError("\n".join(map(_explain, faults[:10])))


def misplaced(table: str, key: str) -> str | None:
    """Return a message if the key belongs in another table, and otherwise None."""
    if key == "outputs" and table not in ("", "simulator"):
        return f"`{table}.outputs` is misplaced: `outputs` belongs under [simulator]."
    start = f"`{f'{table}.{key}'.lstrip('.')}` is misplaced: `{key}` belongs"
    output_keys = OutputKeys.model_fields.keys() - {"file", "unit", "probability"}
    if key in output_keys and not table.startswith("outputs"):
        return f"{start} under [outputs.NAME]."
    for home, model in _TABLES.items():
        if key in model.model_fields and key != "bounds" and home != table:
            return f"{start} {_place(home)}."
    return None


def _place(table: str) -> str:
    return f"under [{table}]" if table else "at the top of the file, above every [table]"


def _explain(fault: Any) -> str:
    *parents, key = map(str, fault["loc"])
    table, path = ".".join(parents), ".".join([*parents, key])
    if fault["type"] == "extra_forbidden":
        model = OutputKeys if parents[:1] == ["outputs"] else _TABLES[table]
        hint = suggest(key, model.model_fields)
        return misplaced(table, key) or f"`{path}` is not a valid key. {hint}"
    if fault["type"] == "missing":
        return f"`{path}` is missing. Add it {_place(table)}."
    if path == "outputs":
        return "`outputs` is misplaced: a list of names belongs under [simulator]."
    if fault["type"] in ("dict_type", "model_type"):
        example = " with lines like `height.period = 0.6`" if path.startswith("correlation") else ""
        return f"`{path}` must be a table{example}, not {str(fault['input'])[:60]!r}."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if message.startswith(f"{key} "):  # one of the package's own checks
        return f"`{path}`{message.removeprefix(key)}"
    return f"`{path}` {message[0].lower()}{message[1:]}. It is {repr(fault['input'])[:60]}."
