"""Write a tiny checkpoint of each model in the installed abpkit's format. Never redo an old one.

Most weights are zeroed and the rest are rounded, so that each file compresses to a few kilobytes.
Beside it go the data that it was trained on, and what the release makes of both.
Arguments name the only runs to write.
"""

import io
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import abpkit
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.textures.example import cobbles
from abpkit.kinds.vectors.example import readings
from abpkit.kinds.videos.example import waves

rng = np.random.default_rng(0)
frames, table = waves(6, 8, rng), readings(12, 4, rng)
RUNS = {
    "object": (frames, {"size": 8, "latent_dim": 10, "epochs": 24}),
    "texture": (cobbles(32, rng)[:16, :16], {"model": "texture"}),
    "sound": (fire(4000, rng)[:600], {"model": "sound", "sample_rate": 4000}),
    "dynamic": (frames, {"model": "dynamic", "size": 8}),
    "linear": (table, {"model": "linear", "obs": "projected:k3"}),
    "vector": (table, {"model": "vector"}),
    "grid": (frames[..., 0], {"model": "grid", "latent_dim": 4}),
    "scan": (frames[..., 0], {"obs": "fourier:simulate=2"}),
    "table": (table, {"model": "table"}),
    "timeseries": (table, {"model": "timeseries", "latent_dim": None}),
    "span": (1000.0 * frames - 7, {"size": 8}),
    "detail": (waves(100, 8, rng)[..., 0], {"size": 8, "obs": "full", "detail": "examples"}),
    "paper": (frames, {"preset": "paper", "size": 8, "steps": 1}),
}


def thinned(weights):
    if weights.numel() < 1000:
        return weights
    kept = torch.arange(weights.numel()).view(weights.shape) % (weights.numel() // 1000) == 0
    return (4 * weights).bfloat16().float().where(kept, 0)


for name, (data, options) in RUNS.items():
    if sys.argv[1:] and name not in sys.argv[1:]:
        continue
    with tempfile.TemporaryDirectory() as folder:
        abpkit.train(
            data, out=folder, **{"obs": "masked:p0.3", "latent_dim": 2, "epochs": 2} | options
        )
        file = Path(folder, "model.safetensors")
        with safe_open(file, "pt") as opened:
            metadata = opened.metadata()
        tensors = {key: value.clone() for key, value in load_file(file).items()}
        for key, value in tensors.items():
            if key.startswith("optimiser.") and value.ndim:
                value.fill_(1e-3)
            elif key.startswith("generator.network."):
                tensors[key] = thinned(value)
        save_file(tensors, file, metadata)
        model, arrays = abpkit.load(folder)._run.model.eval(), io.BytesIO()
        model.generator.autocast = False
        made = {"outputs": model.generator(model.latents[:2]).detach().cpu()}
        if name == "detail":
            made["samples"] = abpkit.synthesize(folder, count=2).values
        if name in ("grid", "scan", "table", "timeseries"):
            made["recovered"] = abpkit.infer(folder, data).recovered
        np.savez(arrays, data=data, **made)
        place = Path(__file__).with_name(f"format{metadata['format_version']}-{name}.zip")
        with zipfile.ZipFile(place, "x", zipfile.ZIP_BZIP2) as archive:
            archive.write(file, file.name)
            archive.writestr("arrays.npz", arrays.getvalue())
