"""A third party's file formats: DATA comes back in them, filled."""

import sys
import types
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import abpkit
from abpkit.media.pixels import ORDINARY
from abpkit.plugin import Contents, Format, hookimpl
from abpkit.testing import check_format
from helpers import tiny


class Archive(Format):
    """Values, their gaps and a note, in one .npz file."""

    suffixes = (".npz",)

    def read(self, path):
        with np.load(path) as file:
            return Contents(file["values"], file.get("missing"), encoding=str(file["note"]))

    def write(self, contents, path):
        with path.open("wb") as file:
            np.savez(file, values=contents.values, note=str(contents.encoding))


class Slide(Archive):
    suffixes, holds = (".slide",), "pictures"


class Reel(Archive):
    suffixes, holds = (".reel",), "videos"


@pytest.fixture(autouse=True)
def _installed(monkeypatch):
    module = types.ModuleType("archives")
    module.abp_formats = hookimpl(lambda: {"npz": Archive, "slide": Slide, "reel": Reel})
    monkeypatch.setitem(sys.modules, "archives", module)
    points = [*metadata.entry_points(group="abpkit"), metadata.EntryPoint("a", "archives", "")]
    patched = types.SimpleNamespace(entry_points=lambda group: points)
    monkeypatch.setattr("abpkit.model.registry.metadata", patched)  # Triton searches too.


def save(path, values, missing):
    with Path(path).open("wb") as file:
        np.savez(file, values=np.where(missing, 0, values), missing=missing, note="kept")


def assert_filled(path, values, missing):
    with np.load(path) as file:
        assert (file["note"], file["values"].dtype) == ("kept", values.dtype)
        np.testing.assert_array_equal(file["values"][~missing], values[~missing])
        assert (file["values"][missing] != 0).mean() > 0.95


@pytest.mark.parametrize(
    ("model", "name"),
    [
        *((model, "in.npz") for model in ("object", "texture", "sound", "linear")),
        ("dynamic", "in.reel"),
    ],
)
def test_one_file_comes_back_filled_in_its_own_format(model, name, rng):
    values, options = tiny(model)
    missing = rng.random(values.shape) < 0.2
    save(name, values, missing)
    abpkit.train(name, model=model, obs="masked:nan", epochs=2, out="run", **options)
    assert_filled(f"run/recovered/{name}", values, missing)


def test_a_folder_of_such_files_comes_back_file_for_file(scenes, rng):
    Path("in").mkdir()
    missing = np.broadcast_to(rng.random((3, 16, 16, 1)) < 0.3, (3, 16, 16, 3))
    for index in range(3):
        save(f"in/{index}.slide", scenes[index], missing[index])
    Path("in/broken.slide").write_text("no archive")
    with pytest.warns(abpkit.AbpWarning, match=r"broken\.slide"):
        abpkit.train("in", obs="masked:nan", size=16, latent_dim=2, epochs=2, out="run")
    for index in range(3):
        assert_filled(f"run/recovered/{index}.slide", scenes[index], missing[index])


def test_they_are_listed_and_meet_the_contract():
    assert {"npz", "slide"} < {x["name"] for x in abpkit.plugins() if x["kind"] == "format"}
    for name in ("npz", "slide", "reel"):
        check_format(name)


def test_a_filled_copy_never_replaces_its_own_file(run, scenes):
    np.save("in.npy", scenes[:2])
    paths = abpkit.infer(run, "in.npy", obs="masked:p0.5", out=".").paths
    assert [path.name for path in paths] == ["0.png", "1.png", "latents.safetensors"]
    np.testing.assert_array_equal(np.load("in.npy"), scenes[:2])


@given(
    st.data(), st.sampled_from([np.uint8, np.uint16, np.float64]), st.sampled_from([(), (1,), (3,)])
)
def test_a_picture_goes_back_to_its_pixels_with_only_its_changes(data, dtype, channels):
    elements = st.floats(0, 0.9) if dtype is np.float64 else st.integers(0, 200)
    pixels = data.draw(arrays(dtype, (3, 4, *channels), elements=elements))
    changed = data.draw(arrays(bool, (3, 4)))
    picture = ORDINARY.picture(pixels, "", "").values.masked_fill(torch.from_numpy(changed), 1)
    back = ORDINARY.pixels_like(picture, pixels)
    assert (back.dtype, back.shape) == (pixels.dtype, pixels.shape)
    np.testing.assert_array_equal(back[~changed], pixels[~changed])
    assert (back[changed] == (1 if dtype is np.float64 else np.iinfo(dtype).max)).all()
