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
from abpkit.api import migrations
from abpkit.api.parts import Parts, without_folders
from abpkit.inference.samplers import SAMPLERS
from abpkit.kinds import kind_named
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import TrainingState
from abpkit.methods.assembly import Assembly
from abpkit.methods.method import Method
from abpkit.methods.run import (
    Record,
)
from abpkit.methods.settings import Settings
from abpkit.model import checkpoint
from abpkit.model.checkpoint import Checkpoint, distrusting
from abpkit.model.generator import Generator
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.observation import Observation
from abpkit.model.registry import Registry
from abpkit.network.method import PRESETS
from abpkit.runtime import limits
from abpkit.runtime.distributed import load_state
from abpkit.runtime.errors import AbpError, blaming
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
    """Every process must call this. The root writes."""
    run = method.run
    latents = run.shard.assemble(run.model.latents)
    names = run.shard.assemble_names(run.record.names)
    if latents is None:
        return
    stages = {name: vars(state) for name, state in run.course.states.items()}
    record = vars(run.record) | stages.pop(MAIN) | vars(run.calibration)
    record |= {"names": names, "stages": stages}
    tensors = method.tensors() | {"latents": latents}
    for stage, carried in run.course.carried.items():
        tensors |= {_prefix(stage) + name: tensor for name, tensor in carried.items()}
    settings = asdict(run.settings)
    settings |= {role: without_folders(settings[role]) for role in vars(Parts())}
    checkpoint.write(path, abpkit.__version__, settings, record, tensors)


def _prefix(stage: str) -> str:
    """That of the tensors which a stage carries."""
    return "optimiser." if stage == MAIN else f"stage.{stage}."


def read_header(path: Path) -> Header:
    return _checked(checkpoint.read(path))


def _checked(file: Checkpoint) -> Header:
    with distrusting(file.path):
        options, rest = migrations.metadata(file)
        options["size"] = options["size"] and tuple(options["size"])
        rest["shape"] = tuple(rest["shape"])
        states = {name: TrainingState(**state) for name, state in dict(rest.pop("stages")).items()}
        states[MAIN] = _take(TrainingState, rest)
        calibration = _take(Calibration, rest)
        try:
            header = Header(file, Settings(**options), Record(**rest), states, calibration)
            is_sound = _could_have_been_written(header)
        except AbpError as error:
            raise ValueError(error) from error
        if not is_sound:
            raise ValueError
    return header


def _take(kind: type[T], values: dict[str, Any]) -> T:
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values.pop(name) for name in names if name in values})


def _could_have_been_written(header: Header) -> bool:
    settings = header.settings
    record = header.record
    calibration = header.calibration
    scores = [Evaluation(**record.evaluation)] if record.evaluation else []
    steps = [state.step for state in header.states.values()]
    chosen = [x for x in vars(calibration).values() if isinstance(x, int | float)]
    medium = kind_named(settings.model).medium
    return (
        all(
            map(_is_as_annotated, (settings, record, calibration, *header.states.values(), *scores))
        )
        and settings.preset in PRESETS
        and settings.sampler in SAMPLERS
        and len(record.shape) == medium.axes + 1
        and min(len(record.names), *record.shape) > 0
        and math.prod(record.shape) <= limits.EXAMPLE_VALUES
        and all(side > 0 for side in record.measured or ())
        and math.prod(record.measured or ()) <= limits.MEASURED_VALUES
        and medium.allows(record.shape, record.facts)
        and all(0 <= x < math.inf for x in (*steps, *chosen))
        and calibration.length > 0.01
        and len(calibration.peers) == len(calibration.peer_errors)
        and {*record.packages, *record.objects} <= vars(Parts()).keys()
    )


def _is_as_annotated(instance: object) -> bool:
    hints = typing.get_type_hints(type(instance))
    return all(_fits(getattr(instance, name), hint) for name, hint in hints.items())


def _fits(value: Any, hint: Any) -> bool:
    kind = typing.get_origin(hint) or hint
    inner = typing.get_args(hint)
    if kind is types.UnionType:
        return any(_fits(value, option) for option in inner)
    if kind in (float, bool):  # JSON keeps whichever kind of number the caller gave.
        return isinstance(value, int | float)
    if kind is Any or not isinstance(value, kind):
        return kind is Any
    items = value.values() if kind is dict else value if inner else ()
    return all(_fits(item, inner[kind is dict]) for item in items)


def load(path: Path, given: Parts) -> Method:
    """On the CPU. given: the parts that were objects, again."""
    file, stored = checkpoint.read_whole(path)
    header = _checked(file)
    registry = Registry()
    settings = header.settings
    record = header.record
    kind = kind_named(settings.model)
    with distrusting(header.file.path), blaming(header.file.path):
        registry.require(record.packages)
        parts = given.completing(settings, record.objects)
        observation, prior, generator = parts.build(registry, PRESETS[settings.preset].adapter)
        kind.observe(observation, record.facts)
        named = {"obs": observation.children(), "prior": [prior], "generator": [generator]}
        for role in named.keys() - record.objects:
            for component in named[role]:
                component.from_checkpoint = True  # type: ignore[assignment]
        n_latents = settings.copies * len(record.names)
        if header.file.shapes["latents"][:2] != (n_latents, settings.latent_dim):
            raise ValueError
        if "generator" not in record.objects:
            blank = registry.generator(settings.generator)
            _check_that_the_file_backs_its_claims(header, blank, observation)
        assembly = Assembly(kind, settings, record.shape)
        assembly.prepare_sensor(observation)
        assembly.prepare_likelihood(observation, record.measured)
        method = assembly.method(record, observation, prior, generator)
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
    blanks = method.tensors()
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
    for prefix, module in method.kept:
        load_state(module, {name: tensors[prefix + name] for name in module.state_dict()})


def _check_that_the_file_backs_its_claims(
    header: Header, blank: Generator, observation: Observation
) -> None:
    """A small file must not make us build a large model."""
    latent_dim = header.settings.latent_dim
    shape = header.record.shape
    likelihood = observation.likelihood
    n_outputs = likelihood._outputs or math.prod(shape) * max(likelihood.logits, 1)
    if n_outputs * max(latent_dim, 128) <= _HARMLESS_WEIGHTS and not isinstance(
        blank, MixtureGenerator
    ):
        return
    with torch.device("meta"):
        kind_named(header.settings.model).assemble(blank, shape, latent_dim, observation)
    stored = header.file.shapes
    wanted = blank.state_dict(prefix="generator.")
    if stored["latents"][1:] != blank.latent_shape:
        raise ValueError
    if any(tensor.numel() and stored[name] != tensor.shape for name, tensor in wanted.items()):
        raise ValueError
