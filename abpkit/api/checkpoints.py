"""A run to its checkpoint and back. The file may come from anyone, so all of it is checked."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

import abpkit
from abpkit.api import migrations
from abpkit.api.parts import Parts, without_folders
from abpkit.kinds import kind_named
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import TrainingState
from abpkit.methods.assembly import Assembly
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import (
    Record,
)
from abpkit.methods.settings import Settings, split_settings
from abpkit.model import checkpoint
from abpkit.model.checkpoint import Checkpoint, distrusting
from abpkit.model.data_kind import DataKind
from abpkit.model.generator import Generator
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.observation import Observation
from abpkit.model.registry import Registry
from abpkit.network.presets import PRESETS
from abpkit.runtime import limits
from abpkit.runtime.distributed import load_state
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.typed_json import field_names, parsed
from abpkit.validation.calibration import Calibration
from abpkit.validation.evaluation import Evaluation

T = TypeVar("T")
_HARMLESS_WEIGHTS = 2**24


@dataclass(frozen=True)
class Header:
    """All that can be read without a checkpoint's plugins."""

    file: Checkpoint
    settings: Settings
    record: Record
    states: dict[str, TrainingState]
    calibration: Calibration


def save(method: Method, path: Path) -> None:
    """Write a checkpoint. Every process must call this, and the root writes."""
    run = method.run
    latents = run.shard.assemble(run.model.latents)
    own = run.model.conditions
    conditions = None if own is None else run.shard.assemble(own)
    names = run.shard.assemble_names(run.record.names)
    if latents is None:
        return
    stages = {name: vars(state) for name, state in run.course.states.items()}
    record = vars(run.record) | stages.pop(MAIN) | vars(run.calibration)
    record |= {"names": names, "stages": stages, "schema": asdict(run.schema)}
    record["conditioning"] = run.record.conditioning and asdict(run.record.conditioning)
    tensors = run.tensors() | {"latents": latents}
    if conditions is not None:
        tensors["conditions"] = conditions
    for stage, carried in run.course.carried.items():
        tensors |= {_prefix(stage) + name: tensor for name, tensor in carried.items()}
    settings = run.settings.flat()
    settings |= {role: without_folders(settings[role]) for role in vars(Parts())}
    checkpoint.write(path, abpkit.__version__, settings, record, tensors)


def _prefix(stage: str) -> str:
    """The prefix of a stage's tensors in a checkpoint."""
    return "optimiser." if stage == MAIN else f"stage.{stage}."


def read_header(path: Path) -> Header:
    return _checked(checkpoint.read(path))


def _checked(file: Checkpoint) -> Header:
    with distrusting(file.path):
        flat, rest = migrations.metadata(file)
        try:
            kind = _stand_in_for_kind(flat["model"], rest)
            shared, own = split_settings(migrations.settings_of(kind, flat, file.format_version))
            settings = parsed(Settings, shared, options=parsed(kind.options, own))
            stages = dict(rest.pop("stages"))
            states = {name: parsed(TrainingState, state) for name, state in stages.items()}
            states[MAIN] = _take(TrainingState, rest)
            calibration = _take(Calibration, rest)
            schema = parsed(kind.medium.schema, rest.pop("schema"))
            record = parsed(Record, rest, schema=schema)
            header = Header(file, settings, record, states, calibration)
            is_sound = _could_have_been_written(header) and _suits(kind, record)
        except (AbpError, IndexError) as error:
            raise ValueError(error) from error
        if not is_sound:
            raise ValueError
    return header


def _stand_in_for_kind(model: str, record: dict[str, Any]) -> Kind:
    """A kind with the checkpoint's options and schema. A plugin's own need not be installed."""
    if "model" not in (*record["packages"], *record.get("objects", ())):
        return kind_named(str(model))
    part = DataKind()
    part.axes = len(record["shape"]) - 1
    return kind_named(part)


def _take(kind: type[T], values: dict[str, Any]) -> T:
    return parsed(kind, {name: values.pop(name) for name in field_names(kind) if name in values})


def _suits(kind: Kind, record: Record) -> bool:
    if record.conditioning and not (kind.takes_conditions and record.conditioning.is_sound):
        return False
    return kind.medium.allows(record.shape) and record.schema.fits(record.shape)


def _could_have_been_written(header: Header) -> bool:
    record = header.record
    calibration = header.calibration
    if record.evaluation:
        parsed(Evaluation, record.evaluation)
    steps = [state.step for state in header.states.values()]
    chosen = [x for x in vars(calibration).values() if isinstance(x, int | float)]
    return (
        header.settings.preset in PRESETS
        and min(len(record.names), *record.shape) > 0
        and math.prod(record.shape) <= limits.EXAMPLE_VALUES
        and all(side > 0 for side in record.measured or ())
        and math.prod(record.measured or ()) <= limits.MEASURED_VALUES
        and all(0 <= x < math.inf for x in (*steps, *chosen))
        and calibration.length > 0.01
        and len(calibration.peers) == len(calibration.peer_errors)
        and {*record.packages, *record.objects} <= vars(Parts()).keys()
    )


def load(path: Path, given: Parts) -> Method:
    """The method in a checkpoint, on the CPU. The parts that were objects must be `given`."""
    file, stored = checkpoint.read_whole(path)
    header = _checked(file)
    registry = Registry()
    settings = header.settings
    record = header.record
    with distrusting(header.file.path), blaming(header.file.path):
        registry.require(record.packages)
        parts = given.completing(settings, record.objects)
        kind = kind_named(parts.model or settings.model)
        if not _suits(kind, record):
            raise AbpError(f"its examples are not those of --model {kind.name}. Give its own kind.")
        adapter = PRESETS[settings.preset].adapter
        observation, prior, generator, sampler = parts.build(registry, adapter)
        kind.observe(observation, record.schema)
        named = {"obs": observation.children(), "prior": [prior], "generator": [generator]}
        for role in named.keys() - record.objects:
            for component in named[role]:
                component.from_checkpoint = True  # type: ignore[assignment]
        n_latents = settings.chains_an_example * len(record.names)
        if header.file.shapes["latents"][:2] != (n_latents, settings.latent_dim):
            raise ValueError
        width = record.conditioning and record.conditioning.width
        if width and header.file.shapes["conditions"] != (len(record.names), width):
            raise ValueError
        if "generator" not in record.objects:
            blank = registry.generator(settings.generator)
            blank.conditioning = record.conditioning
            _check_that_the_file_backs_its_claims(header, kind, blank, observation)
        assembly = Assembly(kind, settings, record.shape)
        assembly.prepare_sensor(observation)
        assembly.prepare_likelihood(observation, record.measured)
        method = assembly.method(record, observation, prior, generator, sampler)
        method.run.course.states = header.states
        method.run.calibration = header.calibration
        _restore(method, migrations.tensors(file, stored, method))
    return method


def _restore(method: Method, tensors: dict[str, Tensor]) -> None:
    run = method.run
    for stage in run.course.states:
        prefix = _prefix(stage)
        names = [name for name in tensors if name.startswith(prefix)]
        run.course.carried[stage] = {name.removeprefix(prefix): tensors.pop(name) for name in names}
    # All is compared first, so that a user's own object is changed wholly or not at all.
    blanks = run.tensors()
    sized = {name for name, _ in run.model.named_parameters()}
    sized |= {name for name in blanks if name.startswith(("generator.", "latents", "curvature"))}
    sized -= {name for name in blanks if name.startswith("generator.mixtures.")}
    odd = blanks.keys() ^ tensors.keys()
    odd = odd or {name for name in sized if tensors[name].shape != blanks[name].shape}
    for role, prefix in (("generator", "generator."), ("prior", "prior."), ("obs", "observation.")):
        own = [name for name in odd if name.startswith(prefix)]
        if own and role in run.record.objects:
            raise AbpError(
                f"{role}= differs from {getattr(run.settings, role)}, which it was trained with, "
                f"in '{min(own).split('.', 2)[-1]}'. Give one that is built the same way."
            )
    if odd:
        raise ValueError
    for prefix, module in run.kept:
        load_state(module, {name: tensors[prefix + name] for name in module.state_dict()})


def _check_that_the_file_backs_its_claims(
    header: Header, kind: Kind, blank: Generator, observation: Observation
) -> None:
    """Refuse a small file that would make us build a large model."""
    latent_dim = header.settings.latent_dim
    shape = header.record.shape
    likelihood = observation.likelihood
    n_outputs = likelihood._outputs or math.prod(shape) * max(likelihood.logits, 1)
    if n_outputs * max(
        latent_dim + blank.condition_width, 128
    ) <= _HARMLESS_WEIGHTS and not isinstance(blank, MixtureGenerator):
        return
    with torch.device("meta"):
        kind.assemble(blank, shape, latent_dim, observation)
    stored = header.file.shapes
    wanted = blank.state_dict(prefix="generator.")
    if stored["latents"][1:] != blank.latent_shape:
        raise ValueError
    if any(tensor.numel() and stored[name] != tensor.shape for name, tensor in wanted.items()):
        raise ValueError
