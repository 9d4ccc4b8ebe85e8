"""From options and DATA to a run, new or resumed, and the measurements that it learns from."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from abpkit.api.choosing import (
    asks_for_a_network,
    choose_model,
    choose_settings,
    formats_for,
    heeded,
    warn_of_unused,
)
from abpkit.api.dataset import Dataset, read_dataset, with_conditions
from abpkit.api.encoding import conditioning_of
from abpkit.api.fingerprints import fingerprint_of, is_the_same_data, sources_of
from abpkit.api.inputs import Inputs
from abpkit.api.parts import AnyObs, Parts, without_folders
from abpkit.api.ranging import span_from_readings
from abpkit.data.store import Store
from abpkit.kinds import kind_named, kind_of
from abpkit.media.base import Request
from abpkit.media.pixels import Span
from abpkit.media.sources import describe
from abpkit.methods.assembly import Assembly
from abpkit.methods.defaults import NO_BUDGET
from abpkit.methods.kind import FINDS_GAPS, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import (
    Record,
    Run,
)
from abpkit.methods.settings import Settings
from abpkit.model.contracts import verify_generator
from abpkit.model.functions import FunctionSensor
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import Registry, pieces
from abpkit.model.sensor import Sensor
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpError, blaming, flag
from abpkit.runtime.limits import check_example

log = logging.getLogger("abpkit")


def create(
    inputs: Inputs, parts: Parts, given: dict[str, Any], group: Group
) -> tuple[Method, Dataset, Store]:
    """A new run, with its data. The settings that the caller chose are `given`."""
    registry = Registry()
    implied = choose_model(inputs, parts, given, pictures_first=not inputs.are_rows)
    kind = kind_named(parts.model or implied["model"])
    if kind.name != (given | parts.labels).get("model") and kind.holds != "pictures":
        log.info(f"Chose --model {kind.name}.")
    given, parts = heeded(kind, given, parts)
    asked = given.keys() | parts.labels.keys()
    inputs = inputs.for_medium(kind.medium, given.get("missing"))
    if parts.obs is None and inputs.source is not None:
        parts = replace(parts, obs=kind.own_obs(inputs.source, formats_for()))
    if inputs.has_gaps or "missing" in given:
        parts = replace(parts, obs=with_gaps(parts.obs, registry))
    chosen = given | implied | parts.labels
    settings = choose_settings(kind, chosen, parts, asks_for_a_network(chosen, parts))
    parts = parts.with_defaults(settings)
    observation, prior, generator, sampler = parts.build(registry, ModuleGenerator)
    group = _owners(kind, settings, prior, group)
    _check_fit_for_chains(kind, settings, prior, inputs)
    settings, inputs = _suit_the_module(generator, kind, settings, inputs, observation)
    preflight = partial(_rehearse, kind, settings, parts, registry)
    formats = formats_for(settings.flat())
    request = Request(formats, settings.options, group=group, preflight=preflight)
    inputs = _or_example(inputs, kind, settings, observation)
    record, dataset, store = _read(kind, settings, inputs, request, observation)
    record.packages = parts.packages(registry)
    record.objects = parts.objects

    settings = kind.decided(settings, dataset.signals, store)
    generator.conditioning = record.conditioning
    with blaming(f"--generator {settings.generator}"):
        own = generator if "generator" in chosen else None
        better = kind.preferred(settings, observation, store, own)
    if better:
        settings = settings.changed(**{name: better[name] for name in better.keys() - given.keys()})
        Assembly(kind, settings, record.shape).set_tails(observation)
        if "generator" in better:
            generator = registry.generator(settings.generator, ModuleGenerator)
            log.info(f"Chose --generator {settings.generator}, which suits this data.")
    unused = kind.unused(generator)
    warn_of_unused(unused, asked, f"--model {kind.name} with --generator {settings.generator}")
    if settings.sampler == "gradient":
        warn_of_unused(["temperature"], asked, "--sampler gradient")
    settings = kind.suited(settings, generator, store.shard.total / group.size, record.shape)
    assembly = Assembly(kind, settings, record.shape)
    method = assembly.method(record, observation, prior, generator, sampler)
    method.run.shard = store.shard
    with blaming(f"--generator {settings.generator}"):
        _check_generator(generator, record.schema.span)
    return method, dataset, store


def _read(
    kind: Kind, settings: Settings, inputs: Inputs, request: Request, observation: Observation
) -> tuple[Record, Dataset, Store]:
    """DATA, its measurements, and what a checkpoint records of them."""
    dataset = read_dataset(inputs, kind.medium, request, observation, (settings.seed, "damage"))
    dataset = with_conditions(dataset, inputs.conditions)
    signals = dataset.signals
    record = Record(signals.values.row_shape, signals.names, signals.schema, packages={})
    record.conditioning = dataset.conditioning
    check_example(record.shape, describe(inputs.source))
    kind.observe(observation, record.schema)
    record.measured = prepare_observation(dataset, kind, settings)
    store = dataset.measure()
    if isinstance(observation.sensor, FunctionSensor) and kind.medium.bounded:
        record.schema = span_from_readings(observation, store, record)
        observation.sensor.adopt(record.schema.span)
        blanks = kind.medium.stand_in(
            record.shape, store.shard, replace(request, schema=record.schema)
        )
        blanks.files = signals.files
        dataset = replace(dataset, signals=blanks)
    record.fingerprint = fingerprint_of(dataset, store)
    record.sources = sources_of(dataset)
    record.share_measured = store.mean_count() / math.prod(record.shape)
    return record, dataset, store


def _check_generator(generator: Generator, span: Span) -> None:
    """Refuse a generator that cannot learn. A user's module gets the data's `span`, if near."""
    verify_generator(generator)
    if isinstance(generator, ModuleGenerator) and span != Span():
        if span.width.min() >= 0.1 and max(map(abs, span.black + span.white)) <= 10:
            generator.stand_for(span)
        else:
            log.info("The data is far from a new module's range, so that learns it on [0, 1].")
    if not generator.weights:
        raise AbpError("it has no weights to learn. To use it as it is, call abpkit.wrap.")


def with_gaps(obs: AnyObs | None, registry: Registry) -> AnyObs:
    """The `obs`, with a sensor that finds an array's gaps if it has none."""
    if obs is None:
        return FINDS_GAPS
    has_sensor = type(registry.observation(obs).sensor) is not Sensor
    return obs if has_sensor else [FINDS_GAPS, *pieces(obs)]


def prepare_observation(dataset: Dataset, kind: Kind, settings: Settings) -> list[int] | None:
    """Prepare the observation model, and give the measurements' shape if only data tells it."""
    observation = dataset.observation
    assembly = Assembly(kind, settings, dataset.signals.values.row_shape)
    assembly.prepare_sensor(observation)
    with blaming(f"--obs {observation.spec}"):
        acquisition = dataset.acquisition(torch.arange(1))
    measured = None if acquisition is None else assembly.measured(observation, acquisition)
    assembly.prepare_likelihood(observation, measured)
    return measured


def reopen(
    method: Method, inputs: Inputs, given: dict[str, Any], group: Group
) -> tuple[Dataset, Store]:
    """Go on with a checkpoint's run, if the options and DATA are those that it began with."""
    run = method.run
    kind = kind_of(run)
    began_with = run.settings.flat()
    for name, value in heeded(kind, given, Parts())[0].items():
        before = began_with[name]
        # A model that another took over lives on as that one's generator.
        if name == "model" and value == run.settings.generator:
            continue
        if name in vars(Parts()):
            before = without_folders(before)
            value = without_folders(value)
        if name not in NO_BUDGET and before not in (value, f"{FINDS_GAPS}+{value}"):
            raise AbpError(
                f"--resume: {flag(name)} is {value}, but the run began with {before}. "
                "Leave it out, or start a new run."
            )
    if given.keys() & NO_BUDGET.keys():
        budget: dict[str, Any] = {name: given.get(name) for name in NO_BUDGET}
        run.settings = replace(
            run.settings, stops_early=False, shares_minutes="minutes" in given, **budget
        )
        run.course.main.winds_down_at = None
    settings = run.settings
    record = run.record
    observation = run.model.observation
    group = _owners(kind, settings, run.model.prior, group)
    if group.size > 1 and Store.needs_one_process(record.fingerprint):
        raise AbpError("--resume: this run is from abpkit 0.1. Resume it once in one process.")
    observation.sensor.from_checkpoint &= "obs" not in given
    inputs = _or_example(
        inputs.for_medium(kind.medium, settings.missing), kind, settings, observation
    )
    request = replace(request_for(run), group=group)
    dataset = read_dataset(inputs, kind.medium, request, observation, (settings.seed, "damage"))
    if bool(inputs.conditions) != bool(record.conditioning):
        began = "with" if record.conditioning else "without"
        raise AbpError(f"--resume: the run began {began} --condition. Go on {began} it too.")
    dataset = with_conditions(dataset, inputs.conditions, record.conditioning)
    store = dataset.measure()
    if not is_the_same_data(record, dataset, store):
        raise AbpError(
            f"--resume: {describe(inputs.source)} is not what the run began with "
            f"({_difference(record.names, dataset.signals.names, group)}). "
            "Give the same DATA, or start a new run."
        )
    if Store.needs_one_process(record.fingerprint):
        record.fingerprint = fingerprint_of(dataset, store)
    run.narrow_to(store.shard)
    return dataset, store


def request_for(run: Run) -> Request:
    """The request that reads DATA as a model's own was read."""
    formats = formats_for(run.settings.flat())
    record = run.record
    return Request(formats, run.settings.options, shape=record.shape, schema=record.schema)


def _difference(before: list[str], own: list[str], group: Group) -> str:
    now = {name for names in group.all_gather(own) for name in names}
    changes = [f"{len(now)} examples, not {len(before)}"] * (len(now) != len(before))
    for names, state in ((set(before) - now, "gone"), (now - set(before), "new")):
        changes += [f"'{min(names)}' is {state}"] if names else []
    return "; ".join(changes) or "its values differ"


def _owners(kind: Kind, settings: Settings, prior: Prior, group: Group) -> Group:
    """The processes among which the examples are dealt."""
    if kind.medium.replicated:
        return ALONE
    if group.size > 1 and not kind.medium.divisible:
        raise AbpError(f"--model {settings.model}: it learns one signal. Start one process.")
    if group.size > 1 and prior.couples_examples:
        raise AbpError(
            f"--prior {settings.prior}: it ties the examples together. Start one process."
        )
    return group


def _check_fit_for_chains(kind: Kind, settings: Settings, prior: Prior, inputs: Inputs) -> None:
    """Refuse what needs a network, or examples that are each inferred alone."""
    if inputs.conditions and not kind.takes_conditions:
        raise AbpError(
            f"--condition: --model {kind.name} takes none. Use --model object, vector or linear."
        )
    flat = settings.flat()
    asked = {
        "--condition": inputs.conditions,
        "--particles": settings.particles > 1,
        "--restarts": flat.get("restarts", 1) > 1,
        "--start prior": flat.get("start") == "prior",
    }
    for option in (name for name, is_asked in asked.items() if is_asked and prior.couples_examples):
        raise AbpError(f"{option}: --prior {settings.prior} ties the examples. Leave one out.")


def _suit_the_module(
    generator: Generator,
    kind: Kind,
    settings: Settings,
    inputs: Inputs,
    observation: Observation,
) -> tuple[Settings, Inputs]:
    """The settings and inputs for a user's module, which has the size of its output built in."""
    if not isinstance(generator, ModuleGenerator) or "size" not in vars(settings.options):
        return settings, inputs
    if inputs.conditions:  # Until DATA is read, all of them stand for those that it will match.
        generator.conditioning = conditioning_of(inputs.conditions.without_a_header())
    with blaming(f"--generator {settings.generator}"):
        made = tuple(generator.probe(settings.latent_dim).shape[1:])
    if len(made) == 3 and isinstance(observation.sensor, FunctionSensor):
        inputs = replace(inputs, shape=inputs.shape or made)
    if len(made) == 1:  # Flat pictures are taken to be square.
        made = (math.isqrt(made[0] // (1 if math.isqrt(made[0]) ** 2 == made[0] else 3)),) * 2
    return settings.changed(size=settings.options.size or (made[-2], made[-1])), inputs


def _rehearse(
    kind: Kind, settings: Settings, parts: Parts, registry: Registry, shape: tuple[int, ...]
) -> None:
    """Let the plugins refuse the first file's shape now, and not after many have been read."""
    assembly = Assembly(kind, settings, shape)
    if "prior" not in parts.objects and not kind.makes_fields:
        assembly.prepare_prior(registry.prior(settings.prior), (settings.latent_dim,))
    if "obs" not in parts.objects:
        try:
            assembly.prepare_sensor(registry.observation(settings.obs))
        except AbpError:  # Pictures in colour may yet follow a grey one.
            Assembly(kind, settings, (3, *shape[1:])).prepare_sensor(
                registry.observation(settings.obs)
            )


def _or_example(inputs: Inputs, kind: Kind, settings: Settings, observation: Observation) -> Inputs:
    if inputs.source is not None:
        return inputs
    if observation.sensor.reads_measurements:
        raise AbpError(f"--obs {settings.obs}: it needs your measurements. Give them as DATA.")
    description, example = kind.example(settings, bool(observation.likelihood.logits))
    log.info(f"No DATA given: using the built-in example, {description}.")
    return replace(inputs, source=example)
