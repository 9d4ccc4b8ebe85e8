"""`synthesize`: choose the latents that the options ask for, and write what they make."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from abpkit.api.inferring import infer
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.results import Samples
from abpkit.media import sheets
from abpkit.media.base import numbered
from abpkit.media.pictures import resizing
from abpkit.media.sound import medium as sound
from abpkit.media.video.files import DEFAULT_FPS
from abpkit.model.model import Model
from abpkit.recipes.settings import Size, check_ranges, misplaced, parse_size
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import check_writable
from abpkit.runtime.limits import check_output
from abpkit.runtime.seeds import stream
from abpkit.synthesis import sampling as synthesis

log = logging.getLogger("abpkit")
_OPTIONS = {
    "object": {"size", "grid", "interpolate"},
    "texture": {"size", "tileable"},
    "sound": {"seconds", "tileable"},
    "dynamic": {"size", "frames", "seconds"},
}


@dataclass(frozen=True)
class _Order:
    """What was asked for."""

    count: int | None
    size: tuple[int, int] | None
    seconds: float | None
    frames: int | None
    grid: int | None
    interpolate: Sequence[str | int | os.PathLike[str]]
    tileable: bool


@torch.no_grad()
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
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
) -> Samples:
    """Make new signals. The arguments are the options of `abp synthesize`.

    `out` is a file, whose extension gives the format, or a folder, which gets a file a sample.
    Without it, nothing is written.
    """
    check_ranges(count=count, seconds=seconds, frames=frames, grid=grid, seed=seed)
    order = _Order(count, parse_size(size), seconds, frames, grid, interpolate, tileable)
    model = load(checkpoint, device=device)
    kind, medium, rng = model.settings.model, model.medium, stream(seed, "synthesis")
    for name, value in vars(order).items():
        if value and name not in {"count", *_OPTIONS.get(kind, ())}:
            raise misplaced(name, kind)
    path = None if out is None else Path(out)
    single = path is not None and _is_file(path, medium.suffixes)

    if kind == "object":
        values, columns = _objects(model, order, rng)
        files = _object_files(values, columns, order.size, single) if path else []
    elif medium.axes == 0:
        count = count or min(len(model.record.names), 1000)
        check_output(count, *model.record.shape)
        values = synthesis.sample(model, count, rng)
        files = [values]
    else:
        make = {"texture": _texture, "sound": _sound, "dynamic": _video}[kind]
        values = torch.stack([make(model, order, rng) for _ in range(count or 1)])
        files = list(values)

    paths = [] if path is None else _paths(path, single, len(files), medium.suffixes[0])
    for file, sample in zip(paths, files, strict=False):
        medium.write(sample, file, model.record.facts)
    return Samples(values.movedim(-1 - medium.axes, -1).numpy(), paths)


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


def _objects(model: Model, order: _Order, rng: torch.Generator) -> tuple[Tensor, int]:
    """Pictures, and how many make a row of their sheet."""
    channels, height, width = model.record.shape
    down, across = order.size or (8 * height, 8 * width)
    check_output(channels, down, across)
    if order.interpolate:
        corners, columns = _corners(model, order.interpolate), order.grid or order.count or 9
        check_output(columns ** (len(corners) // 2), channels, height, width)
        latents = synthesis.interpolated_latents(corners, columns)
    elif order.grid:
        if model.settings.latent_dim != 2:
            raise AbpError(
                f"--grid: it needs 2 latent factors, and this model has "
                f"{model.settings.latent_dim}. Train with --latent-dim 2, or use --interpolate."
            )
        check_output(order.grid**2, channels, height, width)
        latents, columns = synthesis.grid_latents(order.grid).to(model.runtime.device), order.grid
    else:
        columns = max(1, round(across / width))
        count = order.count or columns * max(1, round(down / height))
        check_output(count, channels, height, width)
        if order.count:
            columns = min(count, math.ceil(math.sqrt(count * across * height / (down * width))))
        latents = model.draw((count, model.settings.latent_dim), rng)
    return synthesis.decode(model, latents, rng, inferred=bool(order.interpolate)), columns


def _object_files(
    pictures: Tensor, columns: int, size: tuple[int, int] | None, single: bool
) -> list[Tensor]:
    if single and len(pictures) > 1:
        height, width = pictures.shape[2:]
        log.info(
            f"The model's size is {width}×{height}, so the file is a sheet of {len(pictures)}."
        )
        pictures = sheets.tile(pictures, columns)[None]
    check_output(*pictures.shape[:2], *(size or ()))
    return list(resizing.resize(pictures, size) if size else pictures)


def _corners(model: Model, items: Sequence[str | int | os.PathLike[str]]) -> Tensor:
    if len(items) not in (2, 4):
        raise AbpError(f"--interpolate: it was given {len(items)}. Give 2 or 4 pictures or names.")
    names, corners = model.record.names, []
    for item in items:
        text = str(item)
        if Path(text).is_file():
            corners.append(torch.from_numpy(infer(model, text, obs="full").latents[0]))
        elif text in names and not isinstance(item, int):
            corners.append(model.latents[names.index(text)])
        elif text.isdecimal() and int(text) < len(names):
            corners.append(model.latents[int(text)])
        else:
            raise AbpError(
                f"--interpolate: '{text}' is neither a file nor a training example. Give a "
                f"picture, a name such as '{names[0]}', or an index from 0 to {len(names) - 1}."
            )
    return torch.stack([corner.to(model.runtime.device) for corner in corners])


def _texture(model: Model, order: _Order, rng: torch.Generator) -> Tensor:
    channels, height, width = model.record.shape
    size = order.size or (2 * height, 2 * width)
    check_output(order.count or 1, channels, *size)
    return synthesis.grow(model, size, rng, order.tileable)


def _sound(model: Model, order: _Order, rng: torch.Generator) -> Tensor:
    rate, model_rate = model.record.facts["rate"], model.record.facts["model_rate"]
    length = max(1, round((order.seconds or 10) * rate))
    check_output(order.count or 1, model.record.shape[0], length * -(-model_rate // rate))
    made = synthesis.grow(model, [math.ceil(length * model_rate / rate)], rng, order.tileable)
    if order.tileable:
        return synthesis.resample_periodic(made, [length])
    return sound.resample(made, model_rate, rate, length)


def _video(model: Model, order: _Order, rng: torch.Generator) -> Tensor:
    if order.frames and order.seconds:
        raise AbpError("--frames and --seconds: both give the length. Keep one of them.")
    count = order.frames or max(
        1, round((order.seconds or 8) * model.record.facts.get("fps", DEFAULT_FPS))
    )
    channels, *size = model.record.shape
    check_output(order.count or 1, count, channels, max(map(math.prod, (size, order.size or size))))
    return resizing.resize(synthesis.sample(model, count, rng), order.size or size)
