"""A run to its checkpoint and back. The file may come from anyone, so all of it is checked."""

import math
import types
import typing
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

import abpkit
from abpkit.api.parts import Parts
from abpkit.inference.samplers import SAMPLERS
from abpkit.learning.schedule import TrainingState
from abpkit.model import checkpoint
from abpkit.model.checkpoint import Checkpoint, distrusting
from abpkit.model.generator import Generator
from abpkit.model.likelihood import Likelihood
from abpkit.model.registry import Registry
from abpkit.recipes import RECIPES
from abpkit.recipes.assembly import Assembly
from abpkit.recipes.presets import PRESETS
from abpkit.recipes.run import (
    Record,
    Run,
)
from abpkit.recipes.settings import Settings
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.validation import Calibration
from abpkit.runtime import limits
from abpkit.runtime.distributed import load_state
from abpkit.runtime.errors import AbpError, blaming

T = TypeVar("T")
_OPTIMISER = "optimiser."
_HARMLESS_WEIGHTS = 2**24
# Untrained, each does what earlier formats did.
_ADDED_IN = {"low_rank.": 2, "upsampler.": 4, "detail.": 4}
_RENAMED_IN_FORMAT_3 = {"network": "generator", "altered": "augmented"}


@dataclass(frozen=True)
class Header:
    """All that can be read without a checkpoint's plugins."""

    file: Checkpoint
    settings: Settings
    record: Record
    state: TrainingState
    calibration: Calibration


def save(run: Run, path: Path) -> None:
    """Every process must call this. The root writes."""
    latents, names = (
        run.shard.assemble(run.model.latents),
        run.shard.assemble_names(run.record.names),
    )
    if latents is not None:
        record = vars(run.record) | vars(run.state) | vars(run.calibration) | {"names": names}
        tensors = run.tensors() | {"latents": latents}
        tensors |= {_OPTIMISER + name: value for name, value in run.moments.items()}
        checkpoint.write(path, abpkit.__version__, asdict(run.settings), record, tensors)


def read_header(path: Path) -> Header:
    file = checkpoint.read(path)
    with distrusting(file.path):
        options = {_RENAMED_IN_FORMAT_3.get(key, key): x for key, x in dict(file.settings).items()}
        options["size"] = options["size"] and tuple(options["size"])
        rest: dict[str, Any] = file.record | {"shape": tuple(file.record["shape"])}
        state, calibration = _take(TrainingState, rest), _take(Calibration, rest)
        try:
            header = Header(file, Settings(**options), Record(**rest), state, calibration)
        except AbpError as error:
            raise ValueError(error) from error
        if not _could_have_been_written(header):
            raise ValueError
    return header


def _take(kind: type[T], values: dict[str, Any]) -> T:
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values.pop(name) for name in names if name in values})


def _could_have_been_written(header: Header) -> bool:
    settings, record, calibration = header.settings, header.record, header.calibration
    scores = [Evaluation(**record.evaluation)] if record.evaluation else []
    medium = RECIPES[settings.model].medium
    return (
        all(map(_is_as_annotated, (settings, record, header.state, calibration, *scores)))
        and settings.preset in PRESETS
        and settings.sampler in SAMPLERS
        and len(record.shape) == medium.axes + 1
        and min(len(record.names), *record.shape) > 0
        and math.prod(record.shape) <= limits.EXAMPLE_VALUES
        and all(side > 0 for side in record.measured or ())
        and math.prod(record.measured or ()) <= limits.MEASURED_VALUES
        and medium.allows(record.shape, record.facts)
        and all(0 <= x < math.inf for x in (header.state.step, *vars(calibration).values()))
        and calibration.length > 0.01
        and {*record.packages, *record.objects} <= vars(Parts()).keys()
    )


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


def load(path: Path, given: Parts) -> Run:
    """The run, on the CPU. given: the parts that were objects, again."""
    header, registry = read_header(path), Registry()
    settings, record = header.settings, header.record
    with distrusting(header.file.path), blaming(header.file.path):
        registry.require(record.packages)
        parts = given.completing(settings, record.objects)
        observation, prior, generator = parts.build(registry, PRESETS[settings.preset].adapter)
        RECIPES[settings.model].observe(observation, record.facts)
        named = {"obs": observation.children(), "prior": [prior], "generator": [generator]}
        for kind in named.keys() - record.objects:
            for component in named[kind]:
                component.from_checkpoint = True  # type: ignore[assignment]
        if header.file.shapes["latents"][:2] != (
            settings.copies * len(record.names),
            settings.latent_dim,
        ):
            raise ValueError
        if "generator" not in record.objects:
            blank = registry.generator(settings.generator)
            _check_that_the_file_backs_its_claims(header, blank, observation.likelihood)
        assembly = Assembly(settings, record.shape)
        assembly.prepare_sensor(observation)
        assembly.prepare_likelihood(observation, record.measured)
        run = assembly.run(record, observation, prior, generator)
        run.state, run.calibration = header.state, header.calibration
        _restore(run, header.file.tensors(), header.file.format_version)
    return run


def _restore(run: Run, tensors: dict[str, Tensor], format_version: int) -> None:
    later = tuple(prefix for prefix, since in _ADDED_IN.items() if format_version < since)
    tensors = {name: x for name, x in run.tensors().items() if name.startswith(later)} | tensors
    for name in [name for name in tensors if name.startswith(_OPTIMISER)]:
        run.moments[name.removeprefix(_OPTIMISER)] = tensors.pop(name)
    # All is compared first, so that a user's own object is changed wholly or not at all.
    blanks, weights = run.tensors(), dict(run.model.named_parameters())
    sized = weights.keys() | {n for n in blanks if n.startswith(("generator.", "latents", "curv"))}
    odd = blanks.keys() ^ tensors.keys() or {
        n for n in sized if tensors[n].shape != blanks[n].shape
    }
    for kind, prefix in (("generator", "generator."), ("prior", "prior."), ("obs", "observation.")):
        if kind in run.record.objects and (
            own := [name for name in odd if name.startswith(prefix)]
        ):
            raise AbpError(
                f"{kind}= differs from {getattr(run.settings, kind)}, which it was trained with, "
                f"in '{min(own).split('.', 2)[-1]}'. Give one that is built the same way."
            )
    if odd:
        raise ValueError
    for module in run.modules:
        load_state(module, {name: tensors[name] for name in module.state_dict()})


def _check_that_the_file_backs_its_claims(
    header: Header, blank: Generator, likelihood: Likelihood
) -> None:
    """A small file must not make us build a large model."""
    latent_dim, shape, shapes = header.settings.latent_dim, header.record.shape, header.file.shapes
    logits, outputs = likelihood.logits, likelihood._outputs
    if (outputs or math.prod(shape) * max(logits, 1)) * max(latent_dim, 128) > _HARMLESS_WEIGHTS:
        with torch.device("meta"):
            blank.assemble(shape, latent_dim, logits, outputs)
        wanted = {key: value.shape for key, value in blank.state_dict(prefix="generator.").items()}
        if shapes["latents"][1:] != blank.latent_shape or any(
            shapes[name] != shape for name, shape in wanted.items()
        ):
            raise ValueError
