"""Open a checkpoint, and say what it and this installation hold."""

import os
import warnings
from pathlib import Path
from typing import Any

from abpkit.api import checkpoints
from abpkit.api.parts import AnyGenerator, AnyKind, AnyObs, AnyPrior, AnySampler, Parts
from abpkit.api.trained import Model
from abpkit.learning.course import MAIN
from abpkit.methods.method import Method
from abpkit.model.registry import Registry
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.errors import AbpError, AbpWarning

Checkpoint = Model | str | os.PathLike[str]


def load(
    checkpoint: Checkpoint,
    *,
    obs: AnyObs | None = None,
    prior: AnyPrior | None = None,
    generator: AnyGenerator | None = None,
    sampler: AnySampler | None = None,
    model: AnyKind | None = None,
    device: str = "auto",
    backend: str = "auto",
) -> Model:
    """The model in a run folder or a .safetensors file, ready to use many times.

    A checkpoint stores no code. Give again any part that was an object: the saved weights are
    loaded into it. The error names those that are needed.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1, out="run")
        >>> abpkit.load("run").decode(run.latents).shape
        (20, 2)
    """
    parts = Parts(obs, prior, generator, sampler, model)
    if unused := [
        k for k in parts.labels if k not in parts.objects or isinstance(checkpoint, Model)
    ]:
        raise AbpError(
            f"{unused[0]}=: load takes only the objects that a file lacks. Leave it out."
        )
    if isinstance(checkpoint, Model) and device == backend == "auto":
        return checkpoint
    runtime = choose_runtime(device, backend)
    if not isinstance(checkpoint, Model):
        checkpoint = Model(_usable(checkpoints.load(Path(checkpoint), parts), checkpoint))
    checkpoint._run.place(runtime)
    return checkpoint


def _usable(method: Method, where: object) -> Method:
    """Say so if its run has not finished."""
    run = method.run
    if run.record.finished:
        return method
    remedy = "Finish it with abp train DATA --resume."
    if not (run.course.main.step and len(run.summary.pca_mean)):
        raise AbpError(f"{where}: this run was stopped before it had a model. {remedy}")
    message = f"{where}: this run has not finished, so its results may be poor. {remedy}"
    warnings.warn(message, AbpWarning, stacklevel=1)
    return method


def info(checkpoint: str | os.PathLike[str]) -> dict[str, Any]:
    """What a checkpoint holds and how it was trained. Its plugins need not be installed.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1, out="run")
        >>> abpkit.info("run")["examples"]
        20
    """
    header = checkpoints.read_header(Path(checkpoint))
    record = header.record
    state = header.states[MAIN]
    shown = ("model", "preset", "generator", "prior", "sampler", "latent_dim", "obs", "seed")
    return {
        "format_version": header.file.format_version,
        "written_by": header.file.written_by,
        **{name: getattr(header.settings, name) for name in shown},
        "shape": [*record.shape[1:], record.shape[0]],
        "examples": len(record.names),
        "labels": record.conditioning.labels if record.conditioning else [],
        "condition_width": record.conditioning.width if record.conditioning else 0,
        "epochs": state.epochs,
        "steps": state.step,
        "seconds": sum(stage.seconds for stage in header.states.values()),
        "finished": record.finished,
        "packages": sorted({name for kind in record.packages.values() for name in kind.values()}),
    }


def plugins() -> list[dict[str, str]]:
    """The kind, the name, the package and the summary of each installed part.

    A kind is "obs", "prior", "generator", "sampler", "model" or "format".

    Examples:
        >>> import abpkit
        >>> "piecewise" in [entry["name"] for entry in abpkit.plugins()]
        True
    """
    return [
        {"kind": kind, "name": name, "package": entry.package, "summary": entry.summary}
        for kind, entries in Registry().entries.items()
        for name, entry in sorted(entries.items())
    ]
