import re

import numpy as np
import pytest

from botorch_extreme.cli import demos
from botorch_extreme.problems import PAPER_SEA_STATES, Oscillator, Platform

ROW = re.compile(r"(1e-0\d) +(\S+) +(\S+) to (\S+) +(\S+)$", re.MULTILINE)


def table(text):
    """The columns: probability, level, low, high and brute force."""
    return np.array(ROW.findall(text), dtype=float).T


def is_offline_plot(path, *curves):
    page = path.read_text(encoding="utf-8")
    named = all(f'"name":"{curve}"' in page for curve in curves)
    return named and not re.search(r"<script[^>]* src=", page)


# So few runs may fairly be called unreliable.
@pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")
def test_the_oscillator_demo(tmp_path, capsys):
    demos.DEMOS["oscillator"](directory=tmp_path / "new", budget=14, progress=False)
    p, level, low, high, brute = table(capsys.readouterr().out)
    assert list(p) == [1e-2, 1e-3, 1e-4, 1e-5] * 2
    assert ((low <= level) & (level <= high)).all()
    assert level == pytest.approx(brute, rel=0.5)  # a quarter of the usual runs
    assert brute[:4] == pytest.approx(-brute[4:], abs=0.01)  # the response is odd
    sampled = Oscillator(terms=2).evaluate(np.random.default_rng(0).normal(size=(20_000, 2)))
    assert (sampled > brute[0]).mean() == pytest.approx(0.01, rel=0.2)
    assert is_offline_plot(tmp_path / "new" / "oscillator.html", "brute force", "95% band")


@pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")
def test_the_platform_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demos, "_WAVES", 4000)
    demos.DEMOS["platform"](directory=tmp_path, budget=12, progress=False)
    p, level, _, _, brute = table(capsys.readouterr().out)
    assert list(p) == [1e-2, 1e-3] * 5
    assert level[::2] == pytest.approx(brute[::2], rel=0.05)
    loads = Platform.from_paper().evaluate(PAPER_SEA_STATES[1].groups(waves=4000, seed=2).table)
    assert brute[[2, 6]] == pytest.approx(loads.quantile(0.99).to_numpy() / 1e6, rel=0.01)
    assert len(list(tmp_path.glob("platform_*.html"))) == 5
    assert is_offline_plot(tmp_path / "platform_paper.html", "brute force", "200 draws")
