"""A folder for each kind of data, and the one list of them. See docs/architecture.md."""

import importlib
from typing import TYPE_CHECKING

from abpkit.runtime.errors import unknown_name

if TYPE_CHECKING:
    from abpkit.methods.kind import Kind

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


def kind_named(name: str) -> "Kind":
    if name not in KINDS:
        raise unknown_name("--model", name, KINDS)
    folder, _, class_name = KINDS[name].partition(".")
    kind: Kind = getattr(importlib.import_module(f"{__name__}.{folder}"), class_name)(name)
    return kind


def all_kinds() -> list["Kind"]:
    return [kind_named(name) for name in KINDS]
