"""The rules of docs/code-map.md, checked against the source."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "botorch_extreme"
CODE_MAP = (ROOT / "docs" / "code-map.md").read_text(encoding="utf-8")
# The first column of the map's first table, from the top: each part may import those above it.
PARTS = re.findall(r"^\| `([\w/.]+)` \|", CODE_MAP.split("\n## ")[1], re.MULTILINE)
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}
# Each holds the private names of another library.
PRIVATE_USERS = {
    "models/responses/gaussian.py",
    "ax/private.py",
    "inputs/univariate/converters.py",
    "inputs/univariate/scalar.py",
}


def part_of(file):
    return max((part for part in PARTS if file.startswith(part)), key=len)


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def own_imports(file):
    """The package's files that one imports, in functions and for type checking too."""
    for top, *rest in imported(ast.walk(TREES[file])):
        if top == PACKAGE.name:
            stems = ["/".join(rest), "/".join(rest[:-1])]
            files = [stem + end for stem in stems for end in (".py", "/__init__.py")]
            yield next(each for each in files if each in TREES)


def test_the_map_lists_every_part_once():
    assert sorted(PARTS) == sorted({part_of(file) for file in TREES})
    assert {f"{Path(file).parent}/" for file in TREES if "/" in file} <= set(PARTS)


def test_the_files_that_the_map_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", CODE_MAP)
    assert named
    assert not [name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())]


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_up_the_map(part):
    allowed = PARTS[: PARTS.index(part) + 1]
    files = [file for file in TREES if part_of(file) == part]
    assert not [(a, b) for a in files for b in own_imports(a) if part_of(b) not in allowed]


def test_no_files_import_each_other():
    order = graphlib.TopologicalSorter({file: set(own_imports(file)) for file in TREES})
    assert set(order.static_order()) == set(TREES)  # a cycle raises


def test_no_folder_is_crowded():
    sizes = Counter(Path(file).parent for file in TREES if not file.endswith("__init__.py"))
    assert max(sizes.values()) <= 12


def test_only_ax_and_the_export_import_ax_at_module_level():
    assert {"ax/experiment/", "ax/", "study/export.py"} == {
        part_of(file)
        for file, tree in TREES.items()
        if any(name[0] == "ax" for name in imported(tree.body))
    }


def test_no_file_uses_the_private_names_of_another():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    def borrowed(tree):
        nodes = list(ast.walk(tree))
        uses = [node for node in nodes if isinstance(node, ast.Attribute) and private(node.attr)]
        own = {node.attr for node in uses if ast.unparse(node.value) in ("self", "cls")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        names = {word for name in imported(nodes) for word in name if private(word)}
        return names | {node.attr for node in uses} - own

    assert {file for file, tree in TREES.items() if borrowed(tree)} == PRIVATE_USERS
