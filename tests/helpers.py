"""What tests in several folders share."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

from abpkit.api.choosing import choose_settings
from abpkit.api.parts import Parts
from abpkit.kinds import kind_named
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.textures.example import cobbles
from abpkit.kinds.vectors.example import readings
from abpkit.kinds.videos.example import waves
from abpkit.media.base import Request
from abpkit.media.formats import Contents
from abpkit.media.pixels import ORDINARY, to_pixels
from abpkit.model.registry import Registry

ROOT = Path(__file__).parents[1]
TINY = {"size": 16, "latent_dim": 4, "epochs": 12}
SMALL_OUTPUT = {"texture": {"size": "50x37"}, "sound": {"seconds": 0.3}, "dynamic": {"frames": 5}}
MODELS = ["object", "texture", "sound", "dynamic", "linear", "vector"]  # Those that synthesize.
FORMATS = Registry().formats()


def seeded():
    return torch.Generator().manual_seed(0)


def core(model):
    """The generator, prior, observation model and latents inside a public `Model`."""
    return model._run.model


def built(name, shape, latent_dim):
    return Registry().generator(name).assemble(shape, latent_dim)


def tiny(model, discrete=False):
    """Data and options that train in a moment."""
    rng = np.random.default_rng(0)
    if model in ("linear", "vector"):
        table = readings(30, 5, rng)
        return table > 0 if discrete else table, {}
    if model == "sound":
        return fire(8000, rng)[:2400], {"sample_rate": 8000}
    if model == "texture":
        return cobbles(32, rng), {}
    return waves(6, 12, rng), {"size": 12}


def assert_same_tensors(first, second):
    first, second = (load_file(f"{run}/model.safetensors") for run in (first, second))
    assert first.keys() == second.keys()
    assert [name for name in first if not first[name].equal(second[name])] == []


def read_picture(path):
    return ORDINARY.picture(FORMATS.read(Path(path), "pictures").array, "", path)


def write_video(frames, path, fps, exact=False):
    contents = Contents(map(to_pixels, frames), facts={"fps": fps, "exact": exact})
    FORMATS.write(contents, Path(path), "videos")


def usual_request(model):
    """How a kind reads DATA by default."""
    return Request(FORMATS, choose_settings(kind_named(model), {}, Parts()).options)


def install(example):
    source = shutil.copytree(ROOT / "examples" / example, "source")
    options = ["-q", "--no-deps", "--no-index", "--no-build-isolation", "--target=site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, f"./{source}"], check=True)
