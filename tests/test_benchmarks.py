"""The command that measures the docs' figures resumes, and puts each one in its place."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.pages import write_figures
from benchmarks.runs import recovery
from benchmarks.runs.scoring import Scored, score
from benchmarks.store import Store, _list_sources
from benchmarks.topics.tables import summarise

CALLS = []


def draw(stop, seed):
    if seed == stop and "resumed" not in CALLS:
        raise KeyboardInterrupt
    CALLS.append(seed)
    return seed**2


def test_a_stopped_run_resumes_and_extends_without_repeating_a_sample(tmp_path):
    CALLS.clear()
    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path, 1).repeat(draw, 4, 2)
    CALLS.append("resumed")
    assert Store(tmp_path, 1).repeat(draw, 5, 2) == [0, 1, 4, 9, 16]
    assert CALLS == [0, 1, "resumed", 2, 3, 4]
    assert Store(tmp_path, 1, most=1).repeat(draw, 5, 7) == [0] and CALLS[-1] == 0


def test_a_run_depends_on_the_benchmarks_that_it_imports():
    sources = _list_sources(Path(recovery.__file__))
    assert {"recovery.py", "worlds.py", "scoring.py", "mice_pmm.R"} <= {x.name for x in sources}
    assert "doses.py" not in {x.name for x in sources}


def test_figures_go_to_their_places_and_nothing_else_changes(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("It is <!--a.x-->1<!--/--> or <!--b.x-->2<!--/-->.\n\n<!--a.y--><!--/-->\n")
    write_figures("a", {"x": r"\1%", "y": "| h |\n|---|"}, [page])
    wanted = "It is <!--a.x-->\\1%<!--/--> or <!--b.x-->2<!--/-->.\n\n"
    wanted += "<!--a.y-->\n\n| h |\n|---|\n\n<!--/-->\n"
    assert page.read_text() == wanted
    with pytest.raises(ValueError, match=r"no figure: \['y'\].*no place: \['z'\]"):
        write_figures("a", {"x": "3", "z": "4"}, [page])
    assert page.read_text() == wanted


def test_a_ratio_is_scored_in_logs_and_samples_are_summarised():
    ratio = {"estimate": 2.0, "lower": 1.5, "upper": 3.0, "se": 0.4, "log_se": 0.2}
    assert score(ratio, 1.0) == Scored(np.log(2), 0.2, False)
    found = summarise([{"x": Scored(1.0, 2.0, True)}, {"x": Scored(3.0, 4.0, False, "Poor")}])["x"]
    assert found[:6] == pytest.approx((2, 2.0, 2**0.5, 5**0.5, 3.0, 0.5))
    assert (found.share_warned(), found.share_warned("Other")) == ("50.0%", "0.0%")
