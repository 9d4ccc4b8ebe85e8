"""Pick the model and the observation that suit DATA, where the caller names none."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.api.inputs import FINDS_GAPS, Inputs
from abpkit.api.parts import AnyObs, Parts
from abpkit.media.base import Source, is_frame, is_xarray
from abpkit.media.folders import MODELS, find_files, holds, kind_of
from abpkit.media.formats import Formats
from abpkit.media.pictures.masks import masks_among
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.registry import Registry
from abpkit.recipes import RECIPES
from abpkit.runtime.errors import AbpError

_SMALLEST_PICTURE = 32  # A noisy array of two axes is a table if it has fewer columns.


def usual_model(inputs: Inputs, obs: AnyObs | None, pictures_first: bool) -> str:
    """pictures_first: take DATA for pictures wherever it could be, as `train` always has."""
    source, registry = inputs.source, Registry()
    formats, observation = registry.formats(), registry.observation(obs or "full")
    if observation.sensor.scans:
        return "scan"
    if source is None or inputs.shape or observation.sensor.reads_measurements:
        is_row = len(inputs.shape or ()) == 1
        return "vector" if is_row else "scan" if observation.scans else "object"
    if is_frame(source):
        kind = "tables"
    elif isinstance(source, Path) and not formats.holds_an_array(source):
        if not source.exists() or (observation.scans and holds(source, "arrays", formats)):
            return "scan" if observation.scans else "object"
        is_pictures = pictures_first and _could_be_pictures(source, formats)
        kind = "pictures" if is_pictures else kind_of(source, formats)
    elif is_xarray(source) and (hasattr(source, "data_vars") or not pictures_first):
        kind = "tables" if getattr(source, "ndim", 3) <= 2 else "grids"
    else:
        shape = (formats.read(source, "arrays").array if isinstance(source, Path) else source).shape
        is_picture = (
            min(shape, default=0) >= _SMALLEST_PICTURE if observation.scans else pictures_first
        )
        kind = {1: "sounds", 2: "pictures" if is_picture else "tables"}.get(len(shape), "pictures")
    return "scan" if kind == "pictures" and observation.scans else MODELS[kind]


def for_columns(model: str, inputs: Inputs, parts: Parts, given: dict[str, Any]) -> dict[str, Any]:
    """The settings that choose between `table` and the models of plain numbers."""
    source, registry = inputs.source, Registry()
    if model not in ("table", "vector", "linear") or given.get("model") == "table":
        return {"model": model}
    observation = registry.observation(parts.obs or "full")
    is_plain = observation.sensor.direct and isinstance(observation.likelihood, DefaultLikelihood)
    own_parts = parts.generator or parts.prior or given.keys() & {"sigma", "learn_sigma"}
    if own_parts or not is_plain or given.get("preset") == "paper":
        return {"model": "vector" if model == "table" else model}
    has_words = is_frame(source) and np.asarray(source).dtype.kind not in "biuf"
    is_labelled = is_frame(source) or (
        isinstance(source, Path) and not registry.formats().holds_an_array(source)
    )
    if model == "table" or not (
        has_words or "types" in given or (is_labelled and model == "vector")
    ):
        return {"model": model}
    # The same network and number of factors, with a likelihood for each column.
    latent_dim = given.get("latent_dim", RECIPES[model].defaults["fast"]["latent_dim"])
    return {"model": "table", "generator": model, "latent_dim": latent_dim}


def _could_be_pictures(path: Path, formats: Formats) -> bool:
    """Or nothing else either, so that the reader of pictures can say what is wrong."""
    if path.is_dir() and formats.claiming(path, "grids"):
        return False
    if path.is_dir():
        return holds(path, "pictures", formats) or not any(holds(path, x, formats) for x in MODELS)
    return bool(formats.claiming(path, "pictures")) or not any(
        formats.claiming(path, x) for x in MODELS
    )


def usual_gaps(source: Source, model: str) -> str:
    """The `obs` that finds them."""
    formats = Registry().formats()
    if model != "object" or not isinstance(source, Path) or formats.holds_an_array(source):
        return FINDS_GAPS
    if masks_among(files := find_files(source, "pictures", formats)):
        return f"masked:file={source}"
    for file in files:
        with suppress(AbpError):  # Reading proper will name it.
            if formats.read(file, "pictures").array.shape[2:] in ((2,), (4,)):
                return "masked:alpha"
    return FINDS_GAPS
