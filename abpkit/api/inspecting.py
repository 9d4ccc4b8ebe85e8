"""Open a checkpoint, and say what it and this installation hold."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from abpkit import checkpoint as checkpoints
from abpkit.model.model import Model
from abpkit.model.registry import Registry
from abpkit.runtime.devices import choose_runtime

Checkpoint = Model | str | os.PathLike[str]


def load(checkpoint: Checkpoint, *, device: str = "auto", backend: str = "auto") -> Model:
    """The model in a run folder or its model.safetensors, ready to use many times."""
    if isinstance(checkpoint, Model) and device == backend == "auto":
        return checkpoint
    runtime = choose_runtime(device, backend)
    model = checkpoint if isinstance(checkpoint, Model) else checkpoints.load(Path(checkpoint))[0]
    return model.place(runtime)


def info(checkpoint: str | os.PathLike[str]) -> dict[str, Any]:
    """What a checkpoint holds and how it was trained. Its plugins need not be installed."""
    header = checkpoints.read_header(Path(checkpoint))
    settings, record = header.settings, header.record
    shown = ("model", "preset", "obs", "prior", "sampler", "latent_dim", "seed")
    return {
        "format_version": header.format_version,
        "written_by": header.written_by,
        **{name: value for name, value in asdict(settings).items() if name in shown},
        "shape": [*record.shape[1:], record.shape[0]],
        "examples": len(record.names),
        "epochs": record.epochs,
        "steps": record.step,
        "seconds": record.seconds,
        "finished": record.finished,
        "packages": sorted({name for kind in record.packages.values() for name in kind.values()}),
    }


def plugins() -> list[dict[str, str]]:
    """The kind ("obs" or "prior"), name, package and summary of each installed plugin."""
    return [
        {"kind": kind, "name": name, "package": entry.package, "summary": entry.summary}
        for kind, entries in Registry().entries.items()
        for name, entry in sorted(entries.items())
    ]
