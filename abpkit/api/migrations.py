"""Bring the contents of an earlier format's checkpoint up to date. See docs/checkpoint.md."""

from typing import Any

from torch import Tensor

from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.settings import Settings
from abpkit.model.checkpoint import Checkpoint
from abpkit.runtime.typed_json import field_names

RENAMED_IN_FORMAT_3 = {"network": "generator", "altered": "augmented"}
# Untrained, each does what earlier formats did.
ADDED_IN = {"low_rank.": 2, "upsampler.": 4, "detail.": 4, "upsampler.peer_length": 5}
MAY_BE_ABSENT = ("upsampler.", "words.")  # Earlier videos and tables lack these.
# Until format 5, a kind that had no use for these held them empty.
ONCE_IN_EVERY_KIND = ("low_rank.", "detail.", "grain.", "tones.")


def metadata(file: Checkpoint) -> tuple[dict[str, Any], dict[str, Any]]:
    """A checkpoint's settings and its record, under today's names."""
    settings = {RENAMED_IN_FORMAT_3.get(key, key): x for key, x in dict(file.settings).items()}
    record = dict(file.record)
    if file.format_version < 5:
        record["stages"] = {}
        record["finished"] = record["finished"] or settings["preset"] == "wrapped"
        if "tv_strength" in record:  # It was the only peer that had one.
            record["peer"] = "total variation"
            record["peer_strength"] = record.pop("tv_strength")
    if file.format_version < 6:
        schema = record["schema"] = dict(record.pop("facts"))
        if "span" in schema:
            schema["span"] = dict(zip(("black", "white"), schema["span"], strict=True))
        settings["optimiser"] = "momentum" if settings["preset"] == "paper" else "adamw"
        settings["mirrored"] = record.pop("mirrored", False)
    return settings, record


def settings_of(kind: Kind, stored: dict[str, Any], format_version: int) -> dict[str, Any]:
    """The settings that a kind has. Until format 6, every checkpoint held those of all kinds."""
    if format_version >= 6:
        return stored
    own = {*field_names(Settings), *field_names(kind.options)}
    return {name: value for name, value in stored.items() if name in own}


def tensors(file: Checkpoint, stored: dict[str, Tensor], method: Method) -> dict[str, Tensor]:
    """A checkpoint's tensors, as this untrained method names them."""
    blanks = method.run.tensors()
    for prefix in MAY_BE_ABSENT:
        if not any(name.startswith(prefix) for name in stored):
            stored = stored | {name: x for name, x in blanks.items() if name.startswith(prefix)}
    if file.format_version >= 5:
        return stored
    added = tuple(prefix for prefix, since in ADDED_IN.items() if file.format_version < since)
    unused = {name for name in stored.keys() - blanks.keys() if name.startswith(ONCE_IN_EVERY_KIND)}
    migrated = {name: tensor for name, tensor in blanks.items() if name.startswith(added)}
    migrated |= {name: tensor for name, tensor in stored.items() if name not in unused}
    method.migrate(migrated, file.format_version)
    return migrated
