"""From options and DATA to a model, new or resumed, and the measurements that it learns from."""

import logging
import math
from dataclasses import replace
from typing import Any

from abpkit.api.dataset import Data, Dataset, read_dataset, to_source
from abpkit.data.store import Store
from abpkit.media import MEDIA
from abpkit.media.base import Request, Source, describe
from abpkit.media.pictures.medium import Pictures
from abpkit.model.component import Layout
from abpkit.model.model import Model, Record, prepare_observation
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import Registry, blaming
from abpkit.recipes import demo
from abpkit.recipes.presets import NO_BUDGET, with_copies
from abpkit.recipes.settings import Settings, flag
from abpkit.runtime.distributed import Team
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_example
from abpkit.runtime.seeds import stream

log = logging.getLogger("abpkit")


def create(settings: Settings, data: Data | None, team: Team) -> tuple[Model, Dataset, Store]:
    registry = Registry()
    observation, prior = registry.observation(settings.obs), registry.prior(settings.prior)
    _check_divisible(settings, prior, team)
    source = _source(data, settings, observation)
    if settings.model == "object" and not observation.sensor.reads_measurements:
        _rehearse(settings, registry)
    dataset = read_dataset(source, Request(settings, observation.sensor, team=team), settings.obs)
    signals, packages = dataset.signals, registry.packages(settings.obs, settings.prior)
    record = Record(signals.values.row_shape, signals.names, signals.facts, packages)
    check_example(record.shape, describe(source))
    prepare_observation(observation, settings, record.shape)
    store = dataset.measure(observation, stream(settings.seed, "damage"))
    settings = with_copies(settings, store.share.total / team.size, record.shape)
    model = Model(settings, record, observation, prior)
    model.share, record.fingerprint = store.share, store.fingerprint()
    record.share_measured = store.mean_count() / math.prod(record.shape)
    return model, dataset, store


def reopen(
    model: Model, data: Data | None, given: dict[str, Any], team: Team
) -> tuple[Dataset, Store]:
    """Go on with a checkpoint's model, if the options and DATA are those that it began with."""
    for name, value in given.items():
        if name not in NO_BUDGET and value != (before := getattr(model.settings, name)):
            raise AbpError(
                f"--resume: {flag(name)} is {value}, but the run began with {before}. "
                "Leave it out, or start a new run."
            )
    if given.keys() & NO_BUDGET.keys():
        model.settings = replace(model.settings, **NO_BUDGET | given)
    settings, record, observation = model.settings, model.record, model.observation
    _check_divisible(settings, model.prior, team)
    if team.size > 1 and Store.needs_one_process(record.fingerprint):
        raise AbpError("--resume: this run is from abpkit 0.1. Resume it once in one process.")
    observation.sensor.from_checkpoint = "obs" not in given
    source = _source(data, settings, observation)
    request = Request(settings, observation.sensor, record.shape, record.facts, team)
    dataset = read_dataset(source, request, settings.obs)
    store = dataset.measure(observation, stream(settings.seed, "damage"))
    if not store.matches(record.fingerprint):
        raise AbpError(
            f"--resume: {describe(source)} is not what the run began with "
            f"({_difference(record.names, dataset.signals.names, store)}). "
            "Give the same DATA, or start a new run."
        )
    if Store.needs_one_process(record.fingerprint):
        record.fingerprint = store.fingerprint()
    model.keep(store.share)
    return dataset, store


def _difference(before: list[str], own: list[str], store: Store) -> str:
    now = {name for names in store.share.team.gather(own) for name in names}
    changes = [f"{len(now)} examples, not {len(before)}"] * (len(now) != len(before))
    for names, state in ((set(before) - now, "gone"), (now - set(before), "new")):
        changes += [f"'{min(names)}' is {state}"] if names else []
    return "; ".join(changes) or "its values differ"


def _check_divisible(settings: Settings, prior: Prior, team: Team) -> None:
    if team.size > 1 and not MEDIA[settings.model].divisible:
        raise AbpError(f"--model {settings.model}: it learns one signal. Start one process.")
    if team.size > 1 and prior.couples_examples:
        raise AbpError(
            f"--prior {settings.prior}: it ties the examples together. Start one process."
        )


def _rehearse(settings: Settings, registry: Registry) -> None:
    """Let the plugins refuse the pictures' size now, and not after many files have been read."""
    size, refusals = Pictures().checked_size(settings.size or Pictures.USUAL_SIZE), []
    with blaming("prior", settings.prior):
        layout = Layout((settings.latent_dim,), settings.model, bounded=False)
        registry.prior(settings.prior).prepare(layout, stream(settings.seed, "prior"))
    for channels in (3, 1):
        try:
            return prepare_observation(
                registry.observation(settings.obs), settings, (channels, *size)
            )
        except AbpError as error:
            refusals.append(error)
    raise refusals[0]


def _source(data: Data | None, settings: Settings, observation: Observation) -> Source:
    if data is not None:
        return to_source(data)
    if observation.sensor.reads_measurements:
        raise AbpError(f"--obs {settings.obs}: it needs your measurements. Give them as DATA.")
    description, example = demo.example(settings, discrete=bool(observation.likelihood.logits))
    log.info(f"No DATA given: using the built-in example, {description}.")
    return example
