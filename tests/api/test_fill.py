"""`fill`: the same kind of thing back, in its own units, and nothing lost on the way."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
import torch
from PIL import Image

import abpkit
from abpkit.kinds import all_kinds, kind_named
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.videos.example import waves
from helpers import write_video

BRIEF = {"size": 16, "latent_dim": 3, "epochs": 2}
RNG = np.random.default_rng(0)
WAVES, MISSING = waves(6, 16, RNG), RNG.random((6, 16, 16)) < 0.3


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    for kind in all_kinds():
        if "averaged_steps" in kind.defaults["fast"]:
            monkeypatch.setitem(kind.defaults["fast"], "averaged_steps", 2)


def measurements(dtype, low, high, channels=()):
    shades = WAVES[..., np.arange(channels[0]) % 3] if channels else WAVES[..., 0]
    return (low + (high - low) * (shades - shades.min()) / np.ptp(shades)).astype(dtype)


def assert_filled(filled, truth):
    assert (filled.dtype, filled.shape) == (truth.dtype, truth.shape)
    np.testing.assert_array_equal(filled[~MISSING], truth[~MISSING])
    assert truth[~MISSING].min() <= filled.min() <= filled.max() <= truth[~MISSING].max()
    errors = np.abs(filled.astype(float) - truth)[MISSING]
    assert errors.mean() < 0.6 * truth.std(dtype=float)


@pytest.mark.parametrize(
    "truth",
    [
        measurements(np.uint16, 290, 4095),
        measurements(np.int16, -1000, 3000),
        measurements(np.float64, 1e9, 1e9 + 1),
        measurements(np.float32, 1e-7, 3e-7, (2,)),
        measurements(np.float32, -5, 5, (4,)),
        measurements(np.int32, 0, 10**6, (5,)),
    ],
    ids=lambda truth: f"{truth.dtype}-{truth.shape[3:]}",
)
def test_any_numbers_come_back_in_their_own_type_and_units(truth):
    given = truth.copy()
    given[MISSING] = 7777
    np.save("in.npy", given)
    np.save("masks.npy", MISSING)
    abpkit.fill("in.npy", obs="masked:file=masks.npy", checkpoint="run", **BRIEF)
    assert_filled(np.load("in-filled.npy"), truth)
    np.testing.assert_array_equal(np.load("run/recovered/in.npy"), np.load("in-filled.npy"))
    abpkit.infer("run", "in.npy", obs="masked:file=masks.npy", samples=1)
    if truth.ndim == 3:
        error = np.abs(np.load("in-filled.npy").astype(float) - truth)[MISSING].mean()
        assert abpkit.evaluate("run").mae == pytest.approx(error, rel=0.5)


def test_a_result_of_16_bits_is_still_a_share_of_their_range():
    truth = measurements(np.uint16, 290, 4095)
    run = abpkit.train(truth, mask=MISSING, out="run", **BRIEF)
    np.testing.assert_allclose(run.recovered[..., 0][~MISSING], truth[~MISSING] / 65535, atol=1e-7)
    np.testing.assert_array_equal(
        np.asarray(Image.open("run/recovered/0.png"))[~MISSING[0]], truth[0][~MISSING[0]]
    )
    assert 0 < abpkit.synthesize(run.model, count=2, out="made").values.max() < 4096 / 65535
    assert np.asarray(Image.open("made/0.png")).max() <= 16

    Image.fromarray(brighter := 2 * truth[0]).save("brighter.png")
    Image.fromarray(MISSING[0]).save("mask.png")
    abpkit.infer(run.model, "brighter.png", obs="masked:file=mask.png", out="new")
    filled = np.asarray(Image.open("new/brighter.png"))
    np.testing.assert_array_equal(filled[~MISSING[0]], brighter[~MISSING[0]])
    assert filled[MISSING[0]].min() >= 290


GEO = [(33550, "d", 3, (30.0, 30.0, 0.0)), (42113, "s", 0, "-9999")]


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TYX", "finterval": 2.5}},
        {
            "compression": "lzw",
            "extratags": GEO,
            "photometric": "minisblack",
            "planarconfig": "separate",
        },
        {"compression": "zlib", "extratags": GEO, "photometric": "minisblack", "byteorder": ">"},
    ],
    ids=["imagej", "bands", "pages"],
)
def test_a_tiff_stack_keeps_its_type_and_its_tags(options):
    truth = measurements(np.float32 if "imagej" in options else np.int16, -300, 3000)
    tifffile.imwrite("in.tif", np.where(MISSING, -9999, truth), **options)
    abpkit.fill("in.tif", missing=-9999 if "imagej" in options else None, **BRIEF)
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("in-filled.tif") as new:
        assert_filled(new.asarray(), truth)
        assert (new.imagej_metadata, len(new.pages)) == (old.imagej_metadata, len(old.pages))
        for code in (259, 270, 33550, 42113):
            assert new.pages[0].tags.valueof(code) == old.pages[0].tags.valueof(code)


def test_an_object_comes_back_as_the_same_kind():
    truth = measurements(np.float32, -5, 5)
    tensor = abpkit.fill(torch.from_numpy(np.where(MISSING, np.nan, truth)), **BRIEF)
    masked = abpkit.fill(np.ma.MaskedArray(truth, MISSING), **BRIEF)
    assert_filled(tensor.numpy(), truth)
    assert not masked.mask.any()
    np.testing.assert_array_equal(masked, tensor)

    frame = pd.DataFrame({"a": [1, 2, 3, 4], "b": [0.1, np.nan, 0.3, 0.4]}, index=list("wxyz"))
    filled = abpkit.fill(frame, epochs=2)
    pd.testing.assert_frame_equal(filled.drop("x"), frame.drop("x"))
    assert 0.1 <= filled.b["x"] <= 0.4


def test_each_kind_of_file_gets_its_model_and_a_result_beside_it(abp, scenes, rng):
    Path("in.csv").write_text("a,b,c\nx,1,5\ny,-999,2\nz,3,4\nw,9,1\n")
    sound = fire(4000, rng)[:1000]
    soundfile.write("in.wav", np.where(np.arange(1000) % 50, sound, np.nan), 4000, "FLOAT")
    write_video(torch.rand(4, 3, 16, 16), "in.mp4", 10)
    Image.fromarray(MISSING[0]).save("mask.png")
    Path("in").mkdir()
    for index in range(3):
        Image.fromarray(np.dstack([scenes[index], 255 * np.uint8(~MISSING[index])])).save(
            f"in/{index}.png"
        )
    jobs = {
        "in.csv --missing -999": "--model table",
        "in.wav": "--model sound --obs masked:nan",
        "in.mp4 --size 16 --obs masked:file=mask.png": "--model dynamic",
        "in --size 16": "--model object --obs masked:alpha",
    }
    for job, choice in jobs.items():
        result = abp("fill", *job.split(), "--epochs", 2)
        assert (f"Chose {choice}" in result.stderr, "writing 100%" in result.stderr) == (True, True)
    names = sorted(path.name for path in Path().glob("in-fill*"))
    assert names == ["in-filled", "in-filled.csv", "in-filled.mp4", "in-filled.wav"]
    assert 1 <= pd.read_csv("in-filled.csv").b[1] <= 9
    assert np.isfinite(soundfile.read("in-filled.wav")[0]).all()
    assert len(list(Path("in-filled").iterdir())) == 3
    assert not Path("ckpt").exists()


def test_nothing_is_replaced_unasked_or_left_half_written(abp, monkeypatch):
    Path("in.csv").write_text("a,b\n1,5\n,2\n3,4\n9,1\n")
    Path("in-filled.csv").write_text("mine")
    refusals = {
        "in.csv": "already exists",
        "in.csv --out in.csv --overwrite": "replace or join DATA",
        "in.csv --out in.png": "is a .csv file",
        "nowhere.csv": "no such file",
    }
    for job, cause in refusals.items():
        assert cause in abp("fill", *job.split()).stderr

    def half(self, contents, path):
        path.write_text("a,b\n")
        raise KeyboardInterrupt

    monkeypatch.setattr("abpkit_plugins.formats.table.Csv.write_frame", half)
    assert abp("fill", "in.csv", "--overwrite", "--epochs", 1).exit_code == 130
    assert Path("in-filled.csv").read_text() == "mine"
    assert len(list(Path().iterdir())) == 2


def test_training_stops_when_held_back_values_stop_improving(rng):
    table = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, 0.3, (300, 8))
    missing, options = rng.random(table.shape) < 0.2, {"model": "linear", "latent_dim": 2}
    filled = abpkit.fill(table, mask=missing, checkpoint="run", sampler="joint", **options)
    assert abpkit.info("run")["steps"] < 0.7 * kind_named("linear").defaults["fast"]["updates"]
    assert np.abs(filled - table)[missing].mean() < 0.4
