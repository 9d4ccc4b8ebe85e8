"""Each tutorial, block by block as a reader would run it. Only training is cut short."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image

from helpers import ROOT


@pytest.fixture
def follow(abp):
    def run(page):
        text = (ROOT / "docs" / page).read_text("utf-8")
        names = {}
        for language, block in re.findall("```(python|sh)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                exec(block, names)
                continue
            for line in block.splitlines():
                result = abp(*shlex.split(line.replace("--minutes 1", "--epochs 1"))[1:])
                assert result.exit_code == 0, result.stderr
        return names

    return run


def test_the_core(follow):
    names = follow("tutorial-core.md")
    assert names["error"] < 0.8 * names["error_of_the_mean"]
    assert names["acceptance"] > 0.5
    assert Image.open("faces.png").size == (288, 72)
    loop = re.search("```python\n(for rows.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    assert loop[1] in (ROOT / "docs/tutorial-core.md").read_text("utf-8")


def test_the_log(follow):
    names = follow("tutorial-log.md")
    assert names["best"] == pytest.approx(319.6, abs=0.3)  # NOAA's annual mean for 1964.
    assert 0 < names["doubt"] < 0.5
    assert Path("co2.html").exists()


def test_the_maps(follow, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 200)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 2)
    names = follow("tutorial-maps.md")
    assert names["errors"].mean() < 0.2
    assert 0.85 < names["covered"] < 0.95


def test_the_pictures(follow):
    follow("tutorial-pictures.md")
    assert Image.open("more-gravel.png").size == (448, 448)
    assert Path("between.png").exists()
