"""The keys of a study file, and messages for mistakes in them."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
)

from botorch_extreme.core.arguments import check_tolerance, suggest
from botorch_extreme.planning.options import OPTIONS

MAX_WORKERS = 256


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


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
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
    scheduler: Text | None = None


class EmpiricalKeys(_Table):
    """The `[empirical]` table."""

    file: Text
    columns: Names | None = None
    weights: Text | None = None


# The strategy checks its own options. `outputs` is under [simulator].
STRATEGY_KEYS: dict[str, Any] = {name: (Any, None) for name in OPTIONS if name != "outputs"}
_StrategyKeys: Any = create_model("_StrategyKeys", __base__=_Table, **STRATEGY_KEYS)


class StudyKeys(_StrategyKeys):
    """The top level."""

    budget: Annotated[int, Field(ge=1)]
    tolerance: Annotated[float, AfterValidator(check_tolerance)] | None = None
    rate: Positive | None = None
    directory: Text | None = None
    inputs: dict[str, dict[str, Any]] = Field({})
    correlation: dict[str, dict[str, float]] = Field({})
    empirical: EmpiricalKeys | None = None
    simulator: SimulatorKeys = SimulatorKeys()


_TABLES: dict[str, type[_Table]] = {
    "": StudyKeys,
    "simulator": SimulatorKeys,
    "empirical": EmpiricalKeys,
}


def read_keys(document: dict[str, Any]) -> StudyKeys:
    """The checked keys of a parsed file."""
    try:
        return StudyKeys.model_validate(document)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key is also a missing one, and the spelling is the news.
    faults = [fault for fault in faults if fault["type"] == "extra_forbidden"] or faults
    raise StudyFileError("\n".join(map(_explain, faults[:10])))


def misplaced(table: str, key: str) -> str | None:
    """The message for a key that belongs to another table, if this one does."""
    for home, model in _TABLES.items():
        if key in model.model_fields and home != table:
            place = f"under [{home}]" if home else "at the top of the file, above every [table]"
            return f"`{f'{table}.{key}'.lstrip('.')}` is misplaced: `{key}` belongs {place}."
    return None


def _explain(fault: Any) -> str:
    *parents, key = map(str, fault["loc"])
    table, path = ".".join(parents), ".".join([*parents, key])
    if fault["type"] == "extra_forbidden":
        hint = suggest(key, _TABLES[table].model_fields)
        return misplaced(table, key) or f"`{path}` is not a valid key. {hint}"
    if fault["type"] == "missing":
        place = f"under [{table}]" if table else "at the top of the file, above every [table]"
        return f"`{path}` is missing. Add it {place}."
    if fault["type"] in ("dict_type", "model_type"):
        example = " with lines like `height.period = 0.6`" if path.startswith("correlation") else ""
        return f"`{path}` must be a table{example}, not {str(fault['input'])[:60]!r}."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if message.startswith(f"{key} "):  # one of the package's own checks
        return f"`{path}`{message.removeprefix(key)}"
    return f"`{path}` {message[0].lower()}{message[1:]}. It is {repr(fault['input'])[:60]}."
