"""The page, in a real browser with no network."""

import hashlib

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from playwright.sync_api import sync_playwright
from scipy import stats

from botorch_extreme import Limit, OutputDistribution, fit
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.inputs import Independent
from botorch_extreme.report import format_summary, write_html
from botorch_extreme.study import Study
from tests.programs import needed


@pytest.fixture(scope="module")
def browser():
    path = needed("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Opens a study's report, and fails the test if the page errs or asks for another file."""
    context = browser.new_context(offline=True, viewport={"width": 1100, "height": 800})
    context.set_default_timeout(120_000)
    path, problems = tmp_path / "new folder" / "report.html", []

    def show(study, **options):
        write_html(study, path, **options)
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda m: m.type == "error" and problems.append(m.text))
        page.on("request", lambda r: r.url != path.as_uri() and problems.append(r.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body.drawn")
        return page

    yield show
    context.close()
    assert problems == []
    assert list(path.parent.iterdir()) == [path]


def test_a_whole_report(show, study, facts, tmp_path):
    page = show(study, summary=facts)
    page.screenshot(path=tmp_path / "report.png", full_page=True)
    height, moment = study.inputs.names[0], study.outputs[1]

    assert page.locator("h2").all_inner_texts() == [
        "load",
        moment,
        "The study",
        "Where the runs went",
        "Failures",
    ]
    assert page.locator(".plot:has(.scatterlayer .trace)").count() == 7
    terminal = " ".join(format_summary(facts).split())
    rows = page.locator(".tails tbody tr, .returns tbody tr").all_inner_texts()
    assert len(rows) == 24
    assert all(" ".join(row.split()) in terminal for row in rows)
    page.click("summary")
    assert page.locator(".runs tbody tr:visible").count() == 17

    # Markup in names and in the solver's words is shown, and not obeyed.
    assert page.title() == f"Distribution of load, {moment}"
    assert page.locator("main img, main b, main i").count() == 0
    assert "<img src=x" in page.inner_text(".reasons")
    assert "{{ 7*7 }}" in page.inner_text(".reasons")
    assert {height, moment} <= set(page.locator(".xtitle").all_text_contents())


def test_unresolved_levels_and_noise(show, measured_study):
    page = show(measured_study)
    last = page.locator(".tails tbody tr").last.locator("td").all_inner_texts()
    assert last == ["1e-6", "unresolved", "", "unresolved", ""]
    assert "distribution of the mean response" in page.inner_text("main")
    assert page.locator(".plot:has(.scatterlayer .trace)").count() == 4


def test_a_study_with_no_runs(show):
    page = show(Study(Independent({"x": stats.norm()})))
    assert "No run has completed" in page.inner_text(".warning")


def test_a_study_of_many_inputs_in_which_every_run_failed(show):
    names = list("abcdefg")
    study = Study(Independent(dict.fromkeys(names, stats.lognorm(2))), outputs=["y"], seed=0)
    study.tell(pd.DataFrame({**dict.fromkeys(names, (1.0, 2.0)), "y": None, "status": "failed"}))
    page = show(study)
    assert "Too few runs" in page.inner_text(".output .warning")
    assert page.locator(".tails").count() == 0
    assert set(names) <= set(page.locator("#runs svg text").all_text_contents())


def test_a_folder_is_no_place_for_the_page(empty_study, tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        write_html(empty_study, tmp_path)


def test_equal_results_come_with_a_warning(empty_study, tmp_path):
    empty_study.tell(pd.DataFrame({"x": [-1.0, 0.0, 1.0], "y": 7.0}))
    write_html(empty_study, tmp_path / "report.html")
    assert "All results are equal" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_study_files_own_words_stay_text_and_the_plots_fit_on_paper(show, tmp_path):
    (tmp_path / "study.toml").write_text("""
        title = "<b>Deck</b> {{ 7*7 }}"
        budget = 9
        inputs.x = { distribution = "norm", unit = "<i>m</i>" }
        outputs.y = { unit = "<img src=x>", upper_limit = 4 }
        outputs.z = { lower_limit = -1 }
    """)
    study = StudyFile(tmp_path / "study.toml").study()
    study.tell(pd.DataFrame({"x": range(-4, 5)}).eval("y = 2 * x").eval("z = x"))
    page = show(study)
    assert page.title() == page.inner_text("h1") == "<b>Deck</b> {{ 7*7 }}"
    above, below = page.locator(".answer").all_inner_texts()
    assert "y exceeds 4 <img src=x> is 2.3e-2" in above
    assert "z falls below -1 is 1.6e-1" in below
    assert "x (<i>m</i>)" in page.locator(".xtitle").all_text_contents()
    assert page.locator("main img, main b, main i").count() == 0
    page.emulate_media(media="print")
    widths = [page.locator(each).first.bounding_box()["width"] for each in (".plot svg", "main")]
    assert widths[0] <= widths[1] + 1 < 718  # A4 less its margins, in CSS pixels


def test_a_system_opens_with_its_verdicts_and_shows_only_what_was_asked(show, tmp_path):
    inputs = Independent({"x": stats.norm()})
    limits = {
        "max(drift)": Limit(upper=3, probability=1e-4),
        "<b>y</b>": Limit(lower=-5, probability=0.1),
        "any": Limit(probability=stats.norm.sf(3) + stats.norm.cdf(-2.5)),
    }
    x = np.linspace(-4.5, 4.5, 19)
    drift = [pd.Series({"<i>ground</i>": each, "roof": each / 2}) for each in x]
    study = Study(
        inputs, limits=limits, directory=tmp_path / "study", outputs=["drift", "<b>y</b>", "z"]
    )
    study.tell(pd.DataFrame({"x": x, "drift": drift, "<b>y</b>": 2 * x, "z": x**2}))
    page = show(study, title="Frame", author="<u>Checker</u>", units={"<b>y</b>": "kN"})

    rows = page.locator(".verdicts tbody tr")
    assert [row.get_attribute("class") for row in rows.all()] == ["not-met", "met", "undecided"]
    assert rows.nth(1).locator("td").all_inner_texts()[:3] == ["<b>y</b>", "below -5 kN", "6.2e-3"]
    assert "not met for max(drift)" in page.inner_text(".verdict")
    assert page.locator(".tails th").all_inner_texts()[1::3] == ["upper quantile", "lower quantile"]
    assert page.locator(".warning").count() == 0
    legends = set(page.locator(".legendtext").all_text_contents())
    assert {
        "probability below -5",
        "probability that any limit is passed",
        "at the most likely failing input",
    } <= legends
    journal = (tmp_path / "study" / "journal.jsonl").read_bytes()
    assert hashlib.sha256(journal).hexdigest() in page.inner_text(".record")
    assert "<u>Checker</u>" in page.inner_text(".record")
    assert page.locator("main u, main b, main i").count() == 0


@pytest.mark.parametrize("source", ["fit", "under", "model", "unchecked model"])
def test_any_answer_has_a_report(source, tmp_path):
    inputs, wider = (Independent({"x": stats.norm(0, scale)}) for scale in (1, 1.2))
    X = torch.linspace(-5, 5, 12, dtype=torch.double)[:, None]
    if "model" in source:
        kind = SingleTaskGP if source == "model" else SingleTaskVariationalGP
        answer = OutputDistribution(kind(X / 10 + 0.5, X / X.std()), inputs, name="y")
    else:
        answer = fit(pd.DataFrame({"x": X[:, 0], "y": 2 * X[:, 0]}), inputs)
        answer = answer.under(wider) if source == "under" else answer
    limit = float(answer.isf(0.02))
    write_html(answer, tmp_path / "report.html", limits={"y": Limit(upper=limit, probability=1e-9)})
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<td>2e-2</td>" in text
    assert ("Convergence" in text) == ("model" not in source)
