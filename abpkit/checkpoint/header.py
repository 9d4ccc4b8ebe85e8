"""A checkpoint's metadata. It may come from anyone, so all of it is checked."""

import json
import math
import types
import typing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

import abpkit
from abpkit.inference.samplers import SAMPLERS
from abpkit.media import MEDIA
from abpkit.model.model import Record
from abpkit.recipes.presets import NETWORKS_OF, PRESETS
from abpkit.recipes.settings import Settings
from abpkit.recovery.evaluation import Evaluation
from abpkit.runtime import limits
from abpkit.runtime.errors import AbpError

FORMAT_VERSION = 2  # Format 1 lacks some keys, whose defaults are what it meant.
FILE_NAME = "model.safetensors"
NAMES = "names"  # The tensor that holds them when they are too many for the metadata.
LONGEST_NAMES = 2**25  # In bytes. safetensors refuses 100 MB of metadata.


@dataclass(frozen=True)
class Header:
    """All that can be read without a checkpoint's plugins. shapes: of its tensors."""

    path: Path
    format_version: int
    written_by: str
    settings: Settings
    record: Record
    shapes: dict[str, tuple[int, ...]]


def damaged(path: Path) -> AbpError:
    return AbpError(f"{path}: this checkpoint is cut short or damaged. Copy it again, or retrain.")


def encode(settings: Settings, record: Record) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The metadata, and any tensors that it overflows into."""
    fields, overflow, names = dict(vars(record)), {}, json.dumps(record.names).encode()
    if len(names) > LONGEST_NAMES:
        overflow[NAMES] = torch.frombuffer(bytearray(names), dtype=torch.uint8)
        del fields["names"]
    metadata = {
        "format": "abpkit",
        "format_version": str(FORMAT_VERSION),
        "written_by": abpkit.__version__,
        "settings": json.dumps(asdict(settings), default=lambda number: number.item()),
        "record": json.dumps(fields),
    }
    return metadata, overflow


def read_header(path: Path) -> Header:
    """The metadata of a checkpoint, given as its file or its run folder."""
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        raise AbpError(f"{path}: there is no checkpoint here. Give a folder that abp train wrote.")
    try:
        with safetensors.safe_open(file, "pt") as opened:
            metadata = opened.metadata() or {}
            version, keys = _version(metadata, file), opened.keys()
            shapes = {key: tuple(opened.get_slice(key).get_shape()) for key in keys}
            settings, record = json.loads(metadata["settings"]), json.loads(metadata["record"])
            if NAMES in shapes:
                record["names"] = json.loads(opened.get_tensor(NAMES).numpy().tobytes())
        settings["size"] = settings["size"] and tuple(settings["size"])
        record["shape"] = tuple(record["shape"])
        parts = _checked(settings, record)
        return Header(file, version, metadata["written_by"], *parts, shapes)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        with file.open("rb") as opened_bytes:
            is_safetensors = opened_bytes.read(9)[8:] in (b"{", b"")
        raise (damaged(file) if is_safetensors else _foreign(file)) from error


def _foreign(file: Path) -> AbpError:
    return AbpError(f"{file}: it is not an abpkit checkpoint. Give one that abp train wrote.")


def _version(metadata: dict[str, str], file: Path) -> int:
    if metadata.get("format") != "abpkit":
        raise _foreign(file)
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise AbpError(
            f"{file}: its format, {version}, is newer than this abpkit's, {FORMAT_VERSION}. "
            "Upgrade abpkit."
        )
    return version


def _checked(options: dict[str, Any], fields: dict[str, Any]) -> tuple[Settings, Record]:
    """Raises `ValueError` for whatever abpkit could not have written."""
    try:
        settings, record = Settings(**options), Record(**fields)
    except AbpError as error:
        raise ValueError(error) from error
    scores = [Evaluation(**record.evaluation)] if record.evaluation else []
    whole = (
        all(_is_as_annotated(part) for part in (settings, record, *scores))
        and settings.preset in PRESETS
        and settings.sampler in SAMPLERS
        and settings.network in NETWORKS_OF[settings.model]
        and len(record.shape) == MEDIA[settings.model].axes + 1
        and min(len(record.names), *record.shape) > 0
        and math.prod(record.shape) <= limits.EXAMPLE_VALUES
        and MEDIA[settings.model].allows(record.shape, record.facts)
        and all(0 <= x < math.inf for x in (record.step, record.trust, record.spread))
        and 0.01 < record.length < math.inf
        and record.packages.keys() == {"obs", "prior"}
    )
    if not whole:
        raise ValueError
    return settings, record


def _is_as_annotated(instance: object) -> bool:
    hints = typing.get_type_hints(type(instance))
    return all(_fits(getattr(instance, name), hint) for name, hint in hints.items())


def _fits(value: Any, hint: Any) -> bool:
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind is types.UnionType:
        return any(_fits(value, option) for option in inner)
    if kind in (float, bool):  # JSON keeps whichever kind of number the caller gave.
        return isinstance(value, int | float)
    if kind is Any or not isinstance(value, kind):
        return kind is Any
    items = value.values() if kind is dict else value if inner else ()
    return all(_fits(item, inner[kind is dict]) for item in items)
