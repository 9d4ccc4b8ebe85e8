"""`synthesize`: make what the options ask for, and write it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from abpkit.api.fingerprints import fingerprint_of, is_a_source
from abpkit.api.inferring import infer, read_new
from abpkit.api.inputs import Inputs, Values
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.results import Samples
from abpkit.api.steering import check_the_priors_draws
from abpkit.api.trained import Model, checked_conditions, checked_latents
from abpkit.kinds import kind_of
from abpkit.media.base import numbered
from abpkit.methods.orders import Order
from abpkit.methods.settings import Size, check_ranges, misplaced, parse_size
from abpkit.model.registry import Registry
from abpkit.runtime.config import Config, configurable
from abpkit.runtime.errors import AbpError, quietly
from abpkit.runtime.files import check_writable
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.seeds import stream


@configurable()
@torch.no_grad()
@needing_packages()
def synthesize(
    checkpoint: Checkpoint,
    *,
    count: int | None = None,
    size: Size | None = None,
    seconds: float | None = None,
    frames: int | None = None,
    grid: int | None = None,
    interpolate: Sequence[str | int | os.PathLike[str]] = (),
    tileable: bool = False,
    latents: Values | None = None,
    given: Mapping[str, Any] | None = None,
    condition: Any = None,
    plain: bool = False,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    config: Config | None = None,
) -> Samples:
    """Make new signals.

    Args:
        checkpoint: A `Model`, a run folder or a .safetensors file.
        count: How many samples.
        size: That of a texture or a video, or of the picture written: N, "WxH" or (width, height).
        seconds: The length of a sound or a video.
        frames: The length of a video.
        grid: An N×N panel over the plane of a model with two factors.
        interpolate: Two or four pictures or training examples to blend between.
        tileable: A texture wraps around at its edges, and a sound or a video loops.
        latents: Z to use in place of draws from the prior, shaped like `Result.latents`.
        given: For a table, the values at which to hold some columns.
        condition: For a model that has one: a label or a vector for all the samples, or one for
            each. By default each sample takes that of a random training example.
        plain: Make f(Z) alone, with no added detail, grain or matching of shades.
        seed: The same seed gives the same result.
        out: A file, whose extension gives the format, or a folder, which gets a file a sample.
            Without it, nothing is written.
        device: "auto", "cpu", "cuda" or "cuda:N".
        config: A TOML file of options, as for `train`.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> abpkit.synthesize(run.model, count=3).values.shape
        (3, 2)
    """
    check_ranges(count=count, seconds=seconds, frames=frames, grid=grid, seed=seed)
    order = Order(count, parse_size(size), seconds, frames, grid, tileable, given=given)
    model = load(checkpoint, device=device)
    run = model._run
    kind = kind_of(run)
    medium = run.medium
    for name, value in (vars(order) | {"interpolate": interpolate}).items():
        if value and name not in ("count", *kind.orders):
            raise misplaced(name, kind.name)
        if value and latents is not None and not (name == "size" and run.model.latents.ndim == 2):
            raise AbpError(f"latents=: they already say what {name}= would. Keep one of them.")
    path = None if out is None else Path(out)
    if path is not None:
        length = (max(order.size or (0,)), "--size") if medium.axes else (count or 0, "--count")
        Registry().formats().check_length(path, *length)
    given_latents = None if latents is None else checked_latents(run, latents)
    is_a_path = bool(grid or interpolate)
    n_samples = 1 if is_a_path else count if given_latents is None else len(given_latents)
    conditions = checked_conditions(run, condition, n_samples, is_needed=is_a_path)
    if conditions is not None and len(conditions) > 1:
        order = replace(order, count=len(conditions))
    if latents is None and not is_a_path:
        check_the_priors_draws(model._method)
    order = replace(
        order,
        conditions=conditions,
        latents=given_latents,
        interpolate=_corners(model, interpolate, conditions) if interpolate else None,
        one_file=path is not None and _is_file(path, medium.suffixes),
        plain=plain,
    )
    made = model._method.sample(order, stream(seed, "synthesis"))
    paths = []
    if path is not None:
        files = list(made.files)
        formats = Registry().formats()
        paths = _paths(path, order.one_file, len(files), medium.suffixes[0])
        for file in paths:
            if _is_training_data(model, file):
                raise AbpError(f"--out {file}: the model was trained on this file. Choose another.")
        for file, sample in zip(paths, files, strict=True):
            medium.write(sample, file, run.schema, formats)
    return Samples(made.values, paths, made.table)


def _is_training_data(model: Model, file: Path) -> bool:
    """Whether a file is one that the model learned from, or holds the same data."""
    run = model._run
    record = run.record
    if not file.is_file():
        return False
    if is_a_source(record, file):
        return True
    # A file may have been saved again since, or have been given as a frame or an array.
    try:
        with quietly():
            if len(record.names) > 1 and file.stem in record.names and not file.stem.isdigit():
                return not Registry().formats().read(file, kind_of(run).holds or "arrays").is_sample
            dataset, problem = read_new(model._method, Inputs.of(file), None, run.settings.seed)
            return record.fingerprint == fingerprint_of(dataset, problem.store)
    except AbpError:
        return False


def _is_file(path: Path, suffixes: Sequence[str]) -> bool:
    """Whether `--out` names a file and not a folder. Either way, check that it can be written."""
    single = bool(path.suffix) and not path.is_dir()
    if single and path.suffix.lower() not in suffixes:
        raise AbpError(
            f"--out {path}: this model does not write {path.suffix}. "
            f"Use a folder, or {', '.join(suffixes)}."
        )
    check_writable(path.parent if single else path)
    return single


def _paths(path: Path, single: bool, count: int, suffix: str) -> list[Path]:
    if not single:
        return [path / f"{name}{suffix}" for name in numbered(count)]
    return [path] if count == 1 else [path.with_stem(f"{path.stem}-{n}") for n in numbered(count)]


def _corners(
    model: Model, items: Sequence[str | int | os.PathLike[str]], conditions: Tensor | None
) -> Tensor:
    if len(items) not in (2, 4):
        raise AbpError(f"--interpolate: it was given {len(items)}. Give 2 or 4 pictures or names.")
    names = model._run.record.names
    latents = model._run.model.latents
    conditioning = model._run.record.conditioning
    condition = (
        conditioning.decoded(conditions) if conditioning and conditions is not None else None
    )
    corners = []
    for item in items:
        text = str(item)
        if Path(text).is_file():
            inferred = infer(model, text, obs="full", condition=condition)
            corners.append(torch.from_numpy(inferred.latents[0]))
        elif text in names and not isinstance(item, int):
            corners.append(latents[names.index(text)])
        elif text.isdecimal() and int(text) < len(names):
            corners.append(latents[int(text)])
        else:
            raise AbpError(
                f"--interpolate: '{text}' is neither a file nor a training example. Give a "
                f"picture, a name such as '{names[0]}', or an index from 0 to {len(names) - 1}."
            )
    return torch.stack([corner.to(latents.device) for corner in corners])
