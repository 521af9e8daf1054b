"""The README and the manual: their examples run, their links lead somewhere, the site builds."""

import inspect
import logging
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import torch
import typer
from markdown_it import MarkdownIt
from typer.testing import CliRunner

import botorch_extreme as bx
from botorch_extreme import cli, problems
from botorch_extreme.cli.schema import read_keys

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def text(page):
    return page.read_text(encoding="utf-8")


def fences(page):
    return [token for token in MarkdownIt().parse(text(page)) if token.type == "fence"]


def blocks(page, language):
    """Each block's text, after enough empty lines that an error gives its line in the page."""
    return ["\n" * (f.map[0] + 1) + f.content for f in fences(page) if f.info == language]


def commands(page):
    lines = "".join(blocks(page, "console")).replace("\\\n", " ").splitlines()
    split = (shlex.split(line.removeprefix("$ "), comments=True) for line in lines)
    return [words for words in split if words]


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_example_escapes_under_another_label():
    labels = {fence.info for page in PAGES for fence in fences(page)}
    assert labels <= {"python", "console", "toml", "json", "text", "math"}


@pages_with("python")
def test_python_examples_run(page, caplog):
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng(), caplog.at_level(logging.WARNING, logger="botorch_extreme"):
        torch.manual_seed(0)
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    # A study outlives a simulator that raises, so a broken one shows only in the log.
    assert not [each.getMessage() for each in caplog.records if each.name.startswith(bx.__name__)]


@pages_with("toml")
def test_study_files_have_valid_keys(page):
    for block in blocks(page, "toml"):
        assert read_keys({"budget": 40, **tomllib.loads(block)}).budget > 0


def test_the_commands_for_the_manuals_study_file_run():
    page = DOCS / "command-line.md"
    Path("study.toml").write_text(blocks(page, "toml")[0])
    Path("solver.py").write_text("print(1500.0)")
    lines = [words for each in PAGES for words in commands(each) if "study.toml" in words]
    lines.sort(key=lambda words: ["check", "ask", "tell", "report"].index(words[1]))
    assert {words[1] for words in lines} == {"check", "ask", "tell", "report"}
    for _, *arguments in lines:
        target = arguments[-1] if ">" in arguments else None
        result = CliRunner().invoke(cli.app, arguments[:-2] if target else arguments)
        assert result.exit_code == 0, result.output
        if target:  # the reader makes the runs, and adds a column
            Path(target).write_text(result.stdout)
            pd.read_csv(target).eval("load = height * period").to_csv(target, index=False)
    assert list(bx.Study.open("study_results").runs["status"]) == ["completed"] * 3
    assert Path("study_results/report.html").exists()


@pages_with("console")
def test_commands_name_real_files_targets_and_options(page):
    # The demos, the example study and the tutorials are run by their own tests. Installs and
    # benchmarks are too slow to run here.
    for words in commands(page):
        match words:
            case ["botorch-extreme", name, *arguments]:
                arguments = arguments[: arguments.index(">")] if ">" in arguments else arguments
                command = typer.main.get_command(cli.app).commands[name]
                command.make_context(name, list(arguments))
                assert all((ROOT / word).exists() for word in arguments if "/" in word)
            case ["make", target]:
                assert re.search(rf"^{target}:", text(ROOT / "Makefile"), re.MULTILINE)
            case ["pip", "install", what]:
                path, *extras = re.findall(r"[^][,]+", what)
                assert path == ".", "The package is not on PyPI: install it by its path."
                assert set(extras) <= set(EXTRAS)
            case ["python", "-m", module, *arguments]:
                path = ROOT / module.replace(".", "/")
                source = text(path / "__main__.py" if path.is_dir() else path.with_suffix(".py"))
                assert all(f'"{word}"' in source for word in arguments if word.startswith("--"))
            case ["python", script]:
                assert (ROOT / script).exists()
            case _:
                assert words == ["source", ".venv/bin/activate"], "No test knows this command."


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text(README))
    assert not [link for link in links if not (ROOT / link).exists()]
    assert set(PAGES) - {ROOT / link for link in links} == {README}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", text(DOCS / "api.md"), re.MULTILINE)
    objects = [pkgutil.resolve_name(name) for name in listed]
    assert not [
        name
        for package in (bx, problems)
        for name in package.__all__
        if not name.startswith("_")
        and not inspect.ismodule(public := getattr(package, name))
        and not any(public is each for each in objects)
    ]


def test_the_site_builds(tmp_path):
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert built.returncode == 0, built.stderr
    reference = text(tmp_path / "api.html")
    assert all(name in reference for name in inspect.signature(bx.estimate).parameters)
    assert "<blockquote>" not in reference, "A docstring's `>>>` example is not shown as code."
    assert 'href="tutorials/1_the_idea.html"' in text(tmp_path / "tutorials.html")
    plots = re.findall(r'src="(\w+\.png)"', text(tmp_path / "tutorials" / "1_the_idea.html"))
    assert plots
    assert all((tmp_path / "tutorials" / plot).read_bytes()[1:4] == b"PNG" for plot in plots)
