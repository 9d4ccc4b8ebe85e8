"""The guides' commands and the example scripts, at a tiny size."""

import functools
import re
import runpy
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image

import abpkit
from abpkit.kinds import all_kinds, kind_named
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.timeseries.example import weather
from helpers import (
    ROOT,
    write_video,
)


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _files_and_short_runs(brief, folder, scenes, rng, monkeypatch):
    for kind in all_kinds():
        monkeypatch.setitem(kind.defaults["fast"], "updates", 2)
    monkeypatch.setitem(kind_named("object").defaults["fast"], "size", (16, 16))
    monkeypatch.setattr("abpkit.kinds.objects.example.draw_scenes", lambda *_: scenes)
    for name in ("whole-photos", "faces", "cats"):
        shutil.copytree(folder, name)
    for name in ("photos", "more-photos", "masks"):
        Path(name).mkdir()
        for index, pixels in enumerate(scenes[:3]):
            picture, mask = Image.fromarray(pixels), Image.fromarray(rng.random((16, 16)) < 0.5)
            picture.putalpha(mask)
            (mask if name == "masks" else picture).save(f"{name}/{index}.png")
    Image.fromarray(scenes[0]).save("bark.jpg")
    np.save("S.npy", rng.normal(size=(9, 32 * 32)))
    np.save("readings.npy", rng.normal(size=(4, 9)))
    soundfile.write("rain.wav", fire(4000, rng)[:2000], 4000)
    tone = np.sin(np.arange(4000) / 3) / 2
    tone[2000:2040] = 0
    soundfile.write("call.wav", tone, 4000)
    write_video(torch.rand(5, 3, 16, 16), Path("flame.mp4"), 10)
    maps = under_clouds(sea(rng, (8, 9, 10)), rng)
    for name in ("sst.nc", "later.nc"):
        maps.to_netcdf(name)
    maps.assign(chlor_a=maps.sst).to_netcdf("ocean.nc")
    weather(120, rng).assign(station="roof").to_csv("log.csv", index=False)
    np.save("kspace.npy", np.fft.fftshift(np.fft.fft2(scenes[:3, ..., 0]), (1, 2)))
    np.save("counts.npy", scenes[:3, ..., 0])
    np.save("sinograms.npy", rng.random((3, 4, 16)))
    np.save("angles.npy", [0, 45, 90, 135])
    Path("survey.csv").write_text("a,b\n1,5\n,2\n3,4\n9,1\n")


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/reading.md",
        "docs/plan.md",
        "docs/sound.md",
        *(
            f"docs/{x}.md"
            for x in ("timeseries", "recover", "synthesize", "tables", "maps", "scans", "report")
        ),
    ],
)
def test_the_commands_of_a_guide_run(page, abp):
    lines = [line for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("abp ")]
    assert lines
    for line in lines:
        result = abp(*shlex.split(line.replace("--minutes 1", "--epochs 1"))[1:])
        assert result.exit_code == 0, result.stderr


def test_the_python_of_the_reference_runs():
    names = {}
    exec(*blocks("docs/reference.md", "python"), names)
    assert np.isfinite(names["filled"]).all()


def test_the_python_of_the_page_on_parts_runs():
    names = {}
    exec("".join(blocks("docs/plugins.md", "python")), names)
    assert np.isfinite(names["filled"]).all()


def test_the_python_of_the_page_on_follow_up_methods_runs():
    names = {}
    exec("".join(blocks("docs/research.md", "python")), names)
    assert names["scores"].log_likelihood < 0
    assert abs((names["high"] - names["low"]).mean()) < 0.2
    assert (names["sevens"].shape, names["draws"].shape) == ((4, 8, 8, 1), (10, 5, 8))


def test_the_python_of_the_page_on_tables_pools_to_the_slope_of_the_whole_table():
    names = {}
    exec("".join(blocks("docs/tables.md", "python")), names)
    slope = np.polyfit(*names["whole"].to_numpy().T, 1)[0]
    assert abs(names["slope"] - slope) < 2 * names["standard_error"]


def test_the_examples_that_these_tests_run_are_still_those_of_0_2_0():
    """They stand for users' programs. To change one, run its released text here instead."""
    with zipfile.ZipFile(ROOT / "tests/released/examples-0.2.0.zip") as archive:
        released = {name: archive.read(name) for name in archive.namelist() if name[-1] != "/"}
    assert {name: (ROOT / "examples" / name).read_bytes() for name in released} == released


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, monkeypatch):
    files = {"texture": "bark.jpg", "sound": "rain.wav", "dynamic": "flame.mp4", "grid": "sst.nc"}
    files |= {"scan": "counts.npy"} | dict.fromkeys(["linear", "vector", "table"], "survey.csv")
    monkeypatch.setattr("sys.argv", [script.name, files.get(script.stem, "faces")])
    monkeypatch.setattr(abpkit, "train", functools.partial(abpkit.train, epochs=1))
    runpy.run_path(str(script))
    assert abpkit.info(f"runs/{script.stem}")["finished"]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        headings = re.findall("^#+ (.*)", file.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w ]", "", h.lower()).replace(" ", "-") for h in headings]
