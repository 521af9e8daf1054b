"""Write the manual's table of options from their declarations: `make options`."""

from pathlib import Path

from botorch_extreme.planning.options import OPTIONS

PAGE = Path(__file__).parents[1] / "docs" / "options.md"
INTRODUCTION = """\
# Options

These options say how runs are chosen. Each means the same as a keyword of `estimate`, `Study` or
`extreme_strategy`, and as a key at the top of a [study file](study-file.md), where only `outputs`
goes under `[simulator]`. In Python, `None` stands for the default, and for an open end of `focus`.

| option | default | meaning |
|---|---|---|
"""


def page() -> str:
    rows = []
    for name, option in OPTIONS.items():
        default = getattr(option.default, "__name__", repr(option.default).replace("'", '"'))
        shown = "" if option.default is None else f"`{default}`"
        rows.append(f"| `{name}` | {shown} | {option.metadata['description']} |\n")
    return INTRODUCTION + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
