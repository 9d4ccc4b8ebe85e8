"""From options and DATA to a run, new or resumed, and the measurements that it learns from."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from abpkit.api.choosing import for_columns, usual_model
from abpkit.api.dataset import Dataset, read_dataset
from abpkit.api.inputs import FINDS_GAPS, Inputs
from abpkit.api.parts import AnyObs, Parts
from abpkit.api.ranging import span_from_readings
from abpkit.data.store import Store
from abpkit.media.base import Request, describe
from abpkit.media.pictures.pixels import Span
from abpkit.model.contracts import verify_generator
from abpkit.model.functions import FunctionSensor
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import Registry, pieces
from abpkit.model.sensor import Sensor
from abpkit.recipes import RECIPES
from abpkit.recipes.assembly import Assembly
from abpkit.recipes.presets import NO_BUDGET, choose_settings
from abpkit.recipes.recipe import Recipe
from abpkit.recipes.run import (
    Record,
    Run,
)
from abpkit.recipes.settings import Settings
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpError, blaming, flag
from abpkit.runtime.limits import check_example

log = logging.getLogger("abpkit")


def create(
    inputs: Inputs, parts: Parts, given: dict[str, Any], group: Group
) -> tuple[Run, Dataset, Store]:
    """given: the settings that the caller chose."""
    registry = Registry()
    model = given.get("model") or usual_model(inputs, parts.obs, pictures_first=True)
    usual = for_columns(model, inputs, parts, given)
    if usual["model"] not in (given.get("model"), "object"):
        log.info(f"Chose --model {usual['model']}.")
    inputs = inputs.for_medium(
        RECIPES.get(usual["model"], RECIPES["object"]).medium,
        given.get("missing"),
    )
    if inputs.has_gaps or "missing" in given:
        parts = replace(parts, obs=with_gaps(parts.obs, registry))
    settings = choose_settings(chosen := given | usual | parts.labels)
    recipe, parts = RECIPES[settings.model], parts.with_defaults(settings)
    observation, prior, generator = parts.build(registry, ModuleGenerator)
    group = _owners(recipe, settings, prior, group)
    settings, inputs = _suit_the_module(generator, recipe, settings, inputs, observation)

    preflight = partial(_rehearse, settings, parts, registry)
    request = Request(
        registry.formats(settings.missing), settings.resampling, group=group, preflight=preflight
    )
    inputs = _or_example(inputs, recipe, settings, observation)
    dataset = read_dataset(inputs, recipe.medium, request, observation, (settings.seed, "damage"))
    signals, packages = dataset.signals, parts.packages(registry)
    record = Record(signals.values.row_shape, signals.names, signals.facts, packages, parts.objects)
    check_example(record.shape, describe(inputs.source))
    recipe.observe(observation, record.facts)
    record.measured = prepare_observation(dataset, settings)
    store = dataset.measure()
    if isinstance(observation.sensor, FunctionSensor) and recipe.medium.bounded:
        record.facts = span_from_readings(observation, store, record.shape)
        observation.sensor.adopt(Span.of(record.facts))
        request = replace(request, facts=record.facts)
        dataset = replace(
            dataset, signals=recipe.medium.stand_in(record.shape, store.shard, request)
        )
        dataset.signals.files = signals.files
    record.fingerprint = store.fingerprint()
    record.share_measured = store.mean_count() / math.prod(record.shape)

    if "generator" not in chosen and (better := recipe.preferred(settings, observation, store)):
        settings = replace(settings, **{x: better[x] for x in better.keys() - given.keys()})
        Assembly(settings, record.shape).set_tails(observation)
        if "generator" in better:
            generator = registry.generator(settings.generator, ModuleGenerator)
            log.info(f"Chose --generator {settings.generator}, which suits this data.")
    settings = recipe.suited(settings, store.shard.total / group.size, record.shape)
    run = Assembly(settings, record.shape).run(record, observation, prior, generator)
    run.shard = store.shard
    with blaming(f"--generator {settings.generator}"):
        verify_generator(generator)
        if isinstance(generator, ModuleGenerator) and (span := Span.of(record.facts)) != Span():
            if span.width.min() >= 0.1 and max(map(abs, span.black + span.white)) <= 10:
                generator.stand_for(span)
            else:
                log.info("The data is far from a new module's range, so that learns it on [0, 1].")
        if not generator.weights:
            raise AbpError("it has no weights to learn. To use it as it is, call abpkit.wrap.")
    return run, dataset, store


def with_gaps(obs: AnyObs | None, registry: Registry) -> AnyObs:
    """The `obs`, with a sensor that finds an array's gaps if it has none."""
    if obs is None:
        return FINDS_GAPS
    has_sensor = type(registry.observation(obs).sensor) is not Sensor
    return obs if has_sensor else [FINDS_GAPS, *pieces(obs)]


def prepare_observation(dataset: Dataset, settings: Settings) -> list[int] | None:
    """Returns the shape of the measurements, if the sensor cannot tell it without the data."""
    observation, assembly = (
        dataset.observation,
        Assembly(settings, dataset.signals.values.row_shape),
    )
    assembly.prepare_sensor(observation)
    with blaming(f"--obs {observation.spec}"):
        acquisition = dataset.acquisition(torch.arange(1))
    measured = None if acquisition is None else assembly.measured(observation, acquisition)
    assembly.prepare_likelihood(observation, measured)
    return measured


def reopen(run: Run, inputs: Inputs, given: dict[str, Any], group: Group) -> tuple[Dataset, Store]:
    """Go on with a checkpoint's run, if the options and DATA are those that it began with."""
    for name, value in given.items():
        before = getattr(run.settings, name)
        if name == "model" and before == "table":
            value = before if value == run.settings.generator else value
        if name not in NO_BUDGET and before not in (value, f"{FINDS_GAPS}+{value}"):
            raise AbpError(
                f"--resume: {flag(name)} is {value}, but the run began with {before}. "
                "Leave it out, or start a new run."
            )
    if given.keys() & NO_BUDGET.keys():
        budget: dict[str, Any] = {name: given.get(name) for name in NO_BUDGET}
        run.settings = replace(run.settings, stops_early=False, **budget)
        run.state.winds_down_at = None
    recipe, settings, record, observation = (
        run.recipe,
        run.settings,
        run.record,
        run.model.observation,
    )
    group = _owners(recipe, settings, run.model.prior, group)
    if group.size > 1 and Store.needs_one_process(record.fingerprint):
        raise AbpError("--resume: this run is from abpkit 0.1. Resume it once in one process.")
    observation.sensor.from_checkpoint &= "obs" not in given
    inputs = _or_example(
        inputs.for_medium(recipe.medium, settings.missing), recipe, settings, observation
    )
    request = replace(request_for(run), group=group)
    dataset = read_dataset(inputs, recipe.medium, request, observation, (settings.seed, "damage"))
    store = dataset.measure()
    if not store.matches(record.fingerprint):
        raise AbpError(
            f"--resume: {describe(inputs.source)} is not what the run began with "
            f"({_difference(record.names, dataset.signals.names, group)}). "
            "Give the same DATA, or start a new run."
        )
    if Store.needs_one_process(record.fingerprint):
        record.fingerprint = store.fingerprint()
    run.keep(store.shard)
    return dataset, store


def request_for(run: Run) -> Request:
    """To read DATA as a model's own was read."""
    formats, record = Registry().formats(run.settings.missing), run.record
    return Request(formats, run.settings.resampling, shape=record.shape, facts=record.facts)


def _difference(before: list[str], own: list[str], group: Group) -> str:
    now = {name for names in group.all_gather(own) for name in names}
    changes = [f"{len(now)} examples, not {len(before)}"] * (len(now) != len(before))
    for names, state in ((set(before) - now, "gone"), (now - set(before), "new")):
        changes += [f"'{min(names)}' is {state}"] if names else []
    return "; ".join(changes) or "its values differ"


def _owners(recipe: Recipe, settings: Settings, prior: Prior, group: Group) -> Group:
    """The processes among which the examples are dealt."""
    if recipe.medium.replicated:
        return ALONE
    if group.size > 1 and not recipe.medium.divisible:
        raise AbpError(f"--model {settings.model}: it learns one signal. Start one process.")
    if group.size > 1 and prior.couples_examples:
        raise AbpError(
            f"--prior {settings.prior}: it ties the examples together. Start one process."
        )
    return group


def _suit_the_module(
    generator: Generator,
    recipe: Recipe,
    settings: Settings,
    inputs: Inputs,
    observation: Observation,
) -> tuple[Settings, Inputs]:
    """A user's module has the size of its output built in."""
    if not isinstance(generator, ModuleGenerator) or "size" not in recipe.options:
        return settings, inputs
    with blaming(f"--generator {settings.generator}"):
        made = tuple(generator.probe(settings.latent_dim).shape[1:])
    if len(made) == 3 and isinstance(observation.sensor, FunctionSensor):
        inputs = replace(inputs, shape=inputs.shape or made)
    if len(made) == 1:  # Flat pictures are taken to be square.
        made = (math.isqrt(made[0] // (1 if math.isqrt(made[0]) ** 2 == made[0] else 3)),) * 2
    return replace(settings, size=settings.size or (made[-2], made[-1])), inputs


def _rehearse(settings: Settings, parts: Parts, registry: Registry, shape: tuple[int, ...]) -> None:
    """Let the plugins refuse the first file's shape now, and not after many have been read."""
    assembly = Assembly(settings, shape)
    if "prior" not in parts.objects and not assembly.recipe.synthesizer.makes_fields:
        assembly.prepare_prior(registry.prior(settings.prior), (settings.latent_dim,))
    if "obs" not in parts.objects:
        try:
            assembly.prepare_sensor(registry.observation(settings.obs))
        except AbpError:  # Pictures in colour may yet follow a grey one.
            Assembly(settings, (3, *shape[1:])).prepare_sensor(registry.observation(settings.obs))


def _or_example(
    inputs: Inputs, recipe: Recipe, settings: Settings, observation: Observation
) -> Inputs:
    if inputs.source is not None:
        return inputs
    if observation.sensor.reads_measurements:
        raise AbpError(f"--obs {settings.obs}: it needs your measurements. Give them as DATA.")
    description, example = recipe.example(settings, bool(observation.likelihood.logits))
    log.info(f"No DATA given: using the built-in example, {description}.")
    return replace(inputs, source=example)
