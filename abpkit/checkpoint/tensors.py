"""Write a model to a checkpoint, and build it again from one."""

import math
import os
from dataclasses import replace
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from abpkit.checkpoint.header import NAMES, Header, damaged, encode, read_header
from abpkit.generators import NETWORKS
from abpkit.model.model import Model, prepare_observation
from abpkit.model.registry import Registry
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing

_OPTIMISER = "optimiser."
_HARMLESS_WEIGHTS = 2**24
# Fitted parts take their size from the data, so only the file knows it.
_FITTED = ("prior.", "observation.", "grain.", "tones.", "low_rank.", "pca_", "bounds")


def save(model: Model, optimiser: dict[str, Tensor], path: Path) -> None:
    """All of a team must call this. The leader writes."""
    share = model.share
    latents, names = share.assemble(model.latents), share.assemble_names(model.record.names)
    if latents is None:
        return
    metadata, tensors = encode(model.settings, replace(model.record, names=names))
    tensors |= model.state_dict() | {"latents": latents}
    tensors |= {_OPTIMISER + name: value for name, value in optimiser.items()}
    plain = {
        name: value.cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(safetensors.torch.save(plain, metadata))
        file.flush()
        os.fsync(file.fileno())  # Else a power cut could leave the new name on an empty file.


def load(path: Path) -> tuple[Model, dict[str, Tensor]]:
    """The model, on the CPU, and its optimiser's state."""
    header, registry = read_header(path), Registry()
    settings, record = header.settings, header.record
    try:
        registry.require(record.packages)
        observation, prior = registry.observation(settings.obs), registry.prior(settings.prior)
        for component in (observation.sensor, observation.likelihood, prior):
            component.from_checkpoint = True
        _check_that_the_file_backs_its_claims(header, observation.likelihood.logits)
        prepare_observation(observation, settings, record.shape)
        model = Model(settings, record, observation, prior)
        tensors = safetensors.torch.load(header.path.read_bytes())
        tensors.pop(NAMES, None)
        optimiser = {
            name.removeprefix(_OPTIMISER): tensors.pop(name)
            for name in list(tensors)
            if name.startswith(_OPTIMISER)
        }
        if header.format_version == 1:
            tensors = model.low_rank.state_dict(prefix="low_rank.") | tensors
        for name in model.state_dict().keys() & dict(model.named_buffers()).keys():
            if name.startswith(_FITTED):
                owner, _, attribute = name.rpartition(".")
                setattr(model.get_submodule(owner), attribute, tensors[name].clone())
        model.load_state_dict(tensors)
    except AbpError as error:
        raise AbpError(f"{header.path}: {error}") from error
    except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise damaged(header.path) from error
    return model, optimiser


def _check_that_the_file_backs_its_claims(header: Header, logits: int) -> None:
    """A small file must not make us build a large model."""
    settings, record, shapes = header.settings, header.record, header.shapes
    if shapes["latents"][:2] != (settings.copies * len(record.names), settings.latent_dim):
        raise ValueError
    outputs = math.prod(record.shape) * max(logits, 1)
    if outputs * max(settings.latent_dim, 128) > _HARMLESS_WEIGHTS:
        with torch.device("meta"):
            blank = NETWORKS[settings.network](record.shape, settings.latent_dim, logits)
        wanted = {key: value.shape for key, value in blank.state_dict(prefix="generator.").items()}
        if shapes["latents"][1:] != blank.latent_shape or any(
            shapes[name] != shape for name, shape in wanted.items()
        ):
            raise ValueError
