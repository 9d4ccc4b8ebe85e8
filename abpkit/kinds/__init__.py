"""A folder for each kind of data, and the one list of them. See docs/architecture.md."""

import importlib
from typing import TYPE_CHECKING

from abpkit.runtime.errors import unknown_name

if TYPE_CHECKING:
    from abpkit.methods.kind import Kind
    from abpkit.methods.run import Run
    from abpkit.model.data_kind import DataKind

# Each `--model`, with its folder and its class. The first that recognises DATA is chosen.
# They are named and not imported, as `abp --help` lists them and must not wait for torch.
KINDS = {
    "scan": "scans.Scans",
    "object": "objects.Objects",
    "texture": "textures.Textures",
    "sound": "sounds.Sounds",
    "dynamic": "videos.Videos",
    "grid": "maps.Maps",
    "timeseries": "timeseries.TimeSeries",
    "table": "tables.Tables",
    "vector": "vectors.Vectors",
    "linear": "vectors.LinearVectors",
}


def kind_named(model: "str | DataKind") -> "Kind":
    """The built-in kind of a name, or else the one that a plugin's name or object describes."""
    if isinstance(model, str) and model in KINDS:
        folder, _, class_name = KINDS[model].partition(".")
        kind: Kind = getattr(importlib.import_module(f"{__name__}.{folder}"), class_name)(model)
        return kind

    from abpkit.arrays import PluginKind
    from abpkit.model.registry import Registry, label

    if not isinstance(model, str):
        return PluginKind(label(model), model)
    offered = Registry().entries["model"]
    if model not in offered:
        raise unknown_name("--model", model, {*KINDS, *offered})
    return PluginKind(model, offered[model].factory())


def kind_of(run: "Run") -> "Kind":
    """The kind of a run, which may have been given as an object."""
    from abpkit.arrays import Arrays, PluginKind

    if isinstance(run.medium, Arrays):
        return PluginKind(run.settings.model, run.medium.part)
    return kind_named(run.settings.model)


def all_kinds() -> list["Kind"]:
    """The built-in kinds."""
    return [kind_named(name) for name in KINDS]
