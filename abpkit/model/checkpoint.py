"""One safetensors file: tensors, with JSON for metadata. See docs/checkpoint.md."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing

FORMAT_VERSION = 6  # Earlier ones lack some keys, whose defaults are what they meant.
FILE_NAME = "model.safetensors"
NAMES = "names"  # The tensor that holds them when they are too many for the metadata.
LONGEST_NAMES = 2**25  # In bytes. safetensors refuses 100 MB of metadata.


@dataclass(frozen=True)
class Checkpoint:
    """A file's metadata, unchecked, and the shapes of its tensors."""

    path: Path
    format_version: int
    written_by: str
    settings: dict[str, Any]
    record: dict[str, Any]
    shapes: dict[str, tuple[int, ...]]


def write(
    path: Path,
    written_by: str,
    settings: dict[str, Any],
    record: dict[str, Any],
    tensors: dict[str, Tensor],
) -> None:
    plain = {
        name: value.cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    if len(names := json.dumps(record[NAMES]).encode()) > LONGEST_NAMES:
        plain[NAMES] = torch.frombuffer(bytearray(names), dtype=torch.uint8)
        record = {key: value for key, value in record.items() if key != NAMES}
    metadata = {
        "format": "abpkit",
        "format_version": str(FORMAT_VERSION),
        "written_by": written_by,
        "settings": json.dumps(settings, default=lambda number: number.item()),
        "record": json.dumps(record),
    }
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(safetensors.torch.save(plain, metadata))
        file.flush()
        os.fsync(file.fileno())  # Else a power cut could leave the new name on an empty file.


def read(path: Path) -> Checkpoint:
    """A checkpoint without its tensors, given as its file or its run folder."""
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        raise AbpError(f"{path}: there is no checkpoint here. Give a folder that abp train wrote.")
    # With "pt" the file is opened twice, and a run that is under way may replace it in between.
    with distrusting(file), safetensors.safe_open(file, "numpy") as opened:
        keys = opened.keys()
        shapes = {key: tuple(opened.get_slice(key).get_shape()) for key in keys}
        if NAMES in shapes and opened.get_slice(NAMES).get_dtype() != "U8":
            raise ValueError
        return _parse(file, opened.metadata() or {}, shapes, opened.get_tensor)


def read_whole(path: Path) -> tuple[Checkpoint, dict[str, Tensor]]:
    """A checkpoint and its tensors. Both are of one save, even if its run is still saving."""
    file = read(path).path  # A foreign file is refused before all of it is in memory.
    with distrusting(file):
        contents = file.read_bytes()
        tensors = safetensors.torch.load(contents)
        shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
        checkpoint = _parse(file, _metadata(contents), shapes, lambda key: tensors.pop(key).numpy())
    return checkpoint, tensors


def _metadata(contents: bytes) -> dict[str, str]:
    """A file's metadata, from the JSON after its length. safetensors gives it only for a path."""
    length = int.from_bytes(contents[:8], "little")
    header = json.loads(contents[8 : 8 + length])
    return header.get("__metadata__") or {}


def _parse(
    file: Path,
    metadata: dict[str, str],
    shapes: dict[str, tuple[int, ...]],
    take: Callable[[str], np.ndarray],
) -> Checkpoint:
    """The checkpoint that some metadata describes. `take` gives the tensor of a name."""
    if metadata.get("format") != "abpkit":
        raise _foreign(file)
    if (version := int(metadata["format_version"])) > FORMAT_VERSION:
        raise AbpError(
            f"{file}: its format, {version}, is newer than this abpkit's, {FORMAT_VERSION}. "
            "Upgrade abpkit."
        )
    settings = json.loads(metadata["settings"])
    record = json.loads(metadata["record"])
    if NAMES in shapes:
        record[NAMES] = json.loads(take(NAMES).tobytes())
    return Checkpoint(file, version, metadata["written_by"], settings, record, shapes)


@contextmanager
def distrusting(file: Path) -> Iterator[None]:
    """A checkpoint may come from anyone. Whatever is odd about it means that it is damaged."""
    try:
        yield
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        with file.open("rb") as opened:
            if opened.read(9)[8:] not in (b"{", b""):
                raise _foreign(file) from error
        raise AbpError(
            f"{file}: this checkpoint is cut short or damaged. Copy it again, or retrain."
        ) from error


def _foreign(file: Path) -> AbpError:
    return AbpError(f"{file}: it is not an abpkit checkpoint. Give one that abp train wrote.")
