"""The rules of docs/code-map.md, checked against the source."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "botorch_extreme"
CODE_MAP = (ROOT / "docs" / "code-map.md").read_text(encoding="utf-8")
# The first column of the map's first table, from the top: each part may import those above it.
PARTS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", CODE_MAP.split("\n## ")[1], re.MULTILINE)
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(node, *, in_functions):
    """The dotted names that are imported, but not those only for type checking."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "Imports are absolute."
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    elif in_functions or not isinstance(node, ast.FunctionDef):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, in_functions=in_functions)


def imported_by(path, *, in_functions):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return [name.split(".") for name in imports(tree, in_functions=in_functions)]


def test_the_map_lists_every_part_once():
    assert sorted(PARTS) == sorted({part_of(path) for path in MODULES})


def test_the_files_that_the_map_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", CODE_MAP)
    assert named
    assert not [name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())]


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_up_the_map(part):
    allowed = PARTS[: PARTS.index(part) + 1]
    assert not [
        f"{path.relative_to(ROOT)} imports {'.'.join(name)}"
        for path in MODULES
        if part_of(path) == part
        for name in imported_by(path, in_functions=True)
        if name[0] == PACKAGE.name and (len(name) == 1 or name[1] not in allowed)
    ]


def test_only_ax_and_study_import_ax_at_module_level():
    assert {"ax", "study"} == {
        part_of(path)
        for path in MODULES
        if any(name[0] == "ax" for name in imported_by(path, in_functions=False))
    }
