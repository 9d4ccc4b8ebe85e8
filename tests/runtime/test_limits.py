"""Small files that claim huge sizes are refused, with too little memory to do otherwise."""

import json
import pickle
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import abpkit
from abpkit.runtime import limits
from helpers import (
    write_video,
)

CAPPED = """
import gc, json, resource, sys
import psutil
from typer.testing import CliRunner
import abpkit.api
from abpkit.cli import app

cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
results = []
for line in sys.argv[1:]:
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    results.append((result.exit_code, result.stderr))
    del result  # Its traceback keeps files mapped.
    gc.collect()
print(json.dumps(results))
"""
REFUSALS = {
    "train huge.png": "huge.png: it has over 178,956,970 pixels",
    "train huge.png --model dynamic": "huge.png: it has over 178,956,970 pixels",
    "train huge.npy": "huge.npy: it has over 178,956,970 pixels",
    "train wide.npy --model vector": "wide.npy: an example has over",
    "train long.npy --model sound": "long.npy: it lasts",
    "train long.wav --model sound": "long.wav: it lasts",
    "train --obs projected:k999999": "Lower k",
    "synthesize plain --count 9999999": "the limit is",
    "synthesize plain --size 99999": "the limit is",
    "synthesize plain --count 100 --size 9999 --out each": "the limit is",
    "synthesize vast": "vast: this checkpoint is cut short or damaged",
    "synthesize heavy": "heavy: this checkpoint is cut short or damaged",
    "synthesize copied": "copied: this checkpoint is cut short or damaged",
}


def forge(run, name, settings=None, record=None, tensors=None):
    with safe_open(run / "model.safetensors", "pt") as opened:
        metadata = opened.metadata()
    for part, changes in (("settings", settings), ("record", record)):
        metadata[part] = json.dumps(json.loads(metadata[part]) | (changes or {}))
    save_file(load_file(run / "model.safetensors") | (tensors or {}), name, metadata)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_what_is_too_large_is_refused_under_a_memory_cap(run, monkeypatch):
    Image.new("L", (8, 8)).save("huge.png")
    raw = bytearray(Path("huge.png").read_bytes())
    raw[16:24] = struct.pack(">II", 60_000, 60_000)
    raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    Path("huge.png").write_bytes(raw)
    for name, shape in {"huge": (14_000,) * 2, "wide": (4, 2**26), "long": (2**28,)}.items():
        np.lib.format.open_memmap(f"{name}.npy", "w+", np.uint8, shape)  # Sparse on disk.
    soundfile.write("long.wav", np.zeros(40_000), 10)
    forge(run, "plain")
    forge(run, "vast", record={"shape": [3, 10**5, 10**5]})
    forge(run, "copied", {"copies": 10**9})
    heavy = {"model": "dynamic", "generator": "dynamic", "latent_dim": 2048, "copies": 1}
    latents = torch.zeros(24, 2048)
    forge(run, "heavy", heavy, {"shape": [3, 256, 256]}, {"latents": latents})

    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # Each thread reserves address space.
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    results = json.loads(subprocess.check_output([sys.executable, "-c", CAPPED, *REFUSALS]))
    for (command, cause), (code, message) in zip(REFUSALS.items(), results, strict=True):
        assert (command, code, cause in message) == (command, 1, True), message


@pytest.mark.parametrize("name", ["long.mp4", "long.gif"])
def test_too_many_frames_are_refused_before_any_is_read(name, monkeypatch):
    write_video(torch.rand(9, 3, 8, 8), Path(name), 10)
    monkeypatch.setattr(limits, "FRAMES", 5)
    monkeypatch.setattr("abpkit.kinds.videos.medium.ORDINARY", None)
    with pytest.raises(abpkit.AbpError, match=f"{name}: it has over 5 frames"):
        abpkit.train(name, model="dynamic")


class Toucher:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


def test_no_file_is_unpickled():
    np.save("objects.npy", np.array([Toucher()]), allow_pickle=True)
    Path("model.pt").write_bytes(pickle.dumps(Toucher()))
    with pytest.raises(abpkit.AbpError, match=r"objects\.npy"):
        abpkit.train("objects.npy")
    with pytest.raises(abpkit.AbpError, match="not an abpkit checkpoint"):
        abpkit.load("model.pt")
    assert not Path("touched").exists()
