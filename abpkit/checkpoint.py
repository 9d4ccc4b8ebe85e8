"""One safetensors file: tensors, with the settings as JSON metadata. See docs/checkpoint.md."""

import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

import abpkit
from abpkit.errors import AbpError
from abpkit.files import replacing
from abpkit.model import Model, Record, prepare_observation
from abpkit.registry import Registry
from abpkit.settings import Settings

FORMAT_VERSION = 2  # Format 1 lacks some keys, whose defaults are what it meant.
FILE_NAME = "model.safetensors"
MAX_EXAMPLE_VALUES = 2**25
_OPTIMISER = "optimiser."


@dataclass(frozen=True)
class Header:
    """A checkpoint's metadata, which can be read without its plugins."""

    path: Path
    format_version: int
    written_by: str
    settings: Settings
    record: Record


def save(model: Model, optimiser: dict[str, Tensor], path: Path) -> None:
    tensors = model.state_dict() | {_OPTIMISER + name: value for name, value in optimiser.items()}
    metadata = {
        "format": "abpkit",
        "format_version": str(FORMAT_VERSION),
        "written_by": abpkit.__version__,
        "settings": json.dumps(asdict(model.settings)),
        "record": json.dumps(asdict(model.record)),
    }
    plain = {
        name: value.cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(safetensors.torch.save(plain, metadata))
        file.flush()
        os.fsync(file.fileno())  # Else a power cut could leave the new name on an empty file.


def _damaged(path: Path) -> AbpError:
    return AbpError(f"{path}: this checkpoint is cut short or damaged. Copy it again, or retrain.")


def read_header(path: Path) -> Header:
    """The metadata of a checkpoint, given as its file or its run folder."""
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        raise AbpError(f"{path}: there is no checkpoint here. Give a folder that abp train wrote.")
    try:
        with safetensors.safe_open(file, "pt") as opened:
            metadata = opened.metadata() or {}
        if metadata.get("format") != "abpkit":
            raise AbpError(
                f"{file}: it is not an abpkit checkpoint. Give one that abp train wrote."
            )
        version = int(metadata["format_version"])
        if version > FORMAT_VERSION:
            raise AbpError(
                f"{file}: its format, {version}, is newer than this abpkit's, {FORMAT_VERSION}. "
                "Upgrade abpkit."
            )
        settings, record = json.loads(metadata["settings"]), json.loads(metadata["record"])
        settings["size"] = settings["size"] and tuple(settings["size"])
        record["shape"] = tuple(record["shape"])
        if not 0 < math.prod(record["shape"]) <= MAX_EXAMPLE_VALUES:
            raise _damaged(file)
        return Header(file, version, metadata["written_by"], Settings(**settings), Record(**record))
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise _damaged(file) from error


def load(path: Path) -> tuple[Model, dict[str, Tensor]]:
    """The model, on the CPU, and its optimiser's state."""
    header, registry = read_header(path), Registry()
    settings, record = header.settings, header.record
    try:
        registry.require(record.packages)
        observation, prior = registry.observation(settings.obs), registry.prior(settings.prior)
        for component in (observation.sensor, observation.likelihood, prior):
            component.from_checkpoint = True
        prepare_observation(observation, settings, record.shape)
        model = Model(settings, record, observation, prior)
        tensors = safetensors.torch.load(header.path.read_bytes())
        optimiser = {
            name.removeprefix(_OPTIMISER): tensors.pop(name)
            for name in list(tensors)
            if name.startswith(_OPTIMISER)
        }
        if header.format_version == 1:
            tensors = model.low_rank.state_dict(prefix="low_rank.") | tensors
        # What was fitted takes its size from the data, so only the file knows it.
        for name in model.state_dict().keys() & dict(model.named_buffers()).keys():
            owner, _, attribute = name.rpartition(".")
            setattr(model.get_submodule(owner), attribute, tensors[name].clone())
        model.load_state_dict(tensors)
    except AbpError as error:
        raise AbpError(f"{header.path}: {error}") from error
    except (safetensors.SafetensorError, KeyError, RuntimeError) as error:
        raise _damaged(header.path) from error
    return model, optimiser
