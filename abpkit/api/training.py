"""`train`: from DATA to a run folder."""

import logging
import math
import os
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from abpkit import checkpoint, demo, synthesis
from abpkit.api.results import Result
from abpkit.dataset import Data, Dataset, read_dataset, to_source
from abpkit.errors import AbpError
from abpkit.evaluation import Evaluation, Scorer
from abpkit.holding import HeldBack, hold_back
from abpkit.media.base import Request, Source, describe
from abpkit.media.sheets import save_picture
from abpkit.model import Model, Record, prepare_observation
from abpkit.observation import Observation
from abpkit.outcome import PREVIEWED, preview, recover_all
from abpkit.presets import NO_BUDGET, choose_settings, with_copies
from abpkit.progress import Reporter, silent
from abpkit.randomness import stream
from abpkit.recovery import Recoverer
from abpkit.registry import Registry
from abpkit.run_folder import RunFolder
from abpkit.runtime import choose_runtime
from abpkit.settings import Settings, Size, flag, parse_size
from abpkit.store import Store
from abpkit.training.loop import Trainer
from abpkit.training.start import initialise
from abpkit.training.supervisor import supervise
from abpkit.tuning import tune

log = logging.getLogger("abpkit")


@torch.no_grad()
def train(
    data: Data | None = None,
    *,
    model: str | None = None,
    obs: str | None = None,
    prior: str | None = None,
    sampler: str | None = None,
    preset: str | None = None,
    latent_dim: int | None = None,
    size: Size | None = None,
    fit: str | None = None,
    sample_rate: int | None = None,
    epochs: int | None = None,
    minutes: float | None = None,
    seed: int | None = None,
    sigma: float | None = None,
    learn_sigma: bool | None = None,
    steps: int | None = None,
    step_size: float | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
) -> Result:
    """Learn a generator from a path or an array, and recover what the data lacks.

    The arguments are the options of `abp train`. None takes the preset's value or, with `resume`,
    the checkpoint's. Without `data`, a built-in example is used. Without `out`, nothing is written.
    """
    options = locals() | {"size": parse_size(size)}
    names = Settings.__dataclass_fields__
    given = {name: value for name, value in options.items() if name in names and value is not None}
    folder, runtime = None if out is None else RunFolder(Path(out)), choose_runtime(device, backend)
    if resume:
        if folder is None or overwrite:
            raise AbpError("--resume: it goes on from --out. Give that, and leave out --overwrite.")
        learner, optimiser = checkpoint.load(folder.path)
        dataset, store = _reopen(learner, data, given)
    else:
        settings = choose_settings(given)
        if folder and not overwrite:
            folder.check_vacant()
        learner, dataset, store = _create(settings, data)

    with folder.claimed(resume, overwrite, dataset.signals.files) if folder else nullcontext():
        _announce(learner.place(runtime))
        store.to(runtime.device)
        rng = stream(learner.settings.seed, "held back")
        held = hold_back(learner, learner.observation, store, learner.settings.held_back, rng)
        shown = held.remaining(store) if held else store
        trainer = Trainer(learner, shown)
        if resume:
            trainer.optimiser.restore(optimiser)
        else:
            initialise(learner, shown)
        supervise(trainer, folder, on_progress)
        scores = _tune(learner, store, shown, held) if held else None
        return _finish(trainer, dataset, store, scores, folder, on_progress)


def _source(data: Data | None, settings: Settings, observation: Observation) -> Source:
    if data is not None:
        return to_source(data)
    if observation.sensor.reads_measurements:
        raise AbpError(f"--obs {settings.obs}: it needs your measurements. Give them as DATA.")
    description, example = demo.example(settings, discrete=bool(observation.likelihood.logits))
    log.info(f"No DATA given: using the built-in example, {description}.")
    return example


def _create(settings: Settings, data: Data | None) -> tuple[Model, Dataset, Store]:
    registry = Registry()
    observation, prior = registry.observation(settings.obs), registry.prior(settings.prior)
    source = _source(data, settings, observation)
    dataset = read_dataset(source, Request(settings, observation.sensor), settings.obs)
    signals, packages = dataset.signals, registry.packages(settings.obs, settings.prior)
    record = Record(signals.values.row_shape, signals.names, signals.facts, packages)
    prepare_observation(observation, settings, record.shape)
    model = Model(
        with_copies(settings, len(record.names), record.shape), record, observation, prior
    )
    store = dataset.measure(observation, stream(settings.seed, "damage"))
    record.fingerprint = store.fingerprint()
    record.share_measured = float(store.counts.mean()) / math.prod(record.shape)
    return model, dataset, store


def _reopen(model: Model, data: Data | None, given: dict[str, Any]) -> tuple[Dataset, Store]:
    for name, value in given.items():
        if name not in NO_BUDGET and value != (before := getattr(model.settings, name)):
            raise AbpError(
                f"--resume: {flag(name)} is {value}, but the run began with {before}. "
                "Leave it out, or start a new run."
            )
    if given.keys() & NO_BUDGET.keys():
        model.settings = replace(model.settings, **NO_BUDGET | given)
    settings, record, observation = model.settings, model.record, model.observation
    observation.sensor.from_checkpoint = "obs" not in given
    source = _source(data, settings, observation)
    request = Request(settings, observation.sensor, record.shape, record.facts)
    dataset = read_dataset(source, request, settings.obs)
    store = dataset.measure(observation, stream(settings.seed, "damage"))
    if store.fingerprint() != record.fingerprint:
        count, before = len(store), len(record.names)
        change = "its values differ" if count == before else f"{count} examples, not {before}"
        raise AbpError(
            f"--resume: {describe(source)} is not what the run began with ({change}). "
            "Give the same DATA, or start a new run."
        )
    return dataset, store


def _announce(model: Model) -> None:
    count, (channels, *size) = len(model.record.names), model.record.shape
    shape = "×".join(map(str, [*reversed(size), channels]))
    log.info(
        f"Learning from {count:,} {model.medium.noun}{'s' * (count != 1)} of {shape} values, "
        f"with d={model.settings.latent_dim} ({model.runtime})."
    )


def _tune(model: Model, store: Store, shown: Store, held: HeldBack) -> Evaluation:
    known, truth = shown[held.rows], held.values(store)
    recovery = tune(model, known, truth, model.latents[held.rows])
    scorer = Scorer(model, model.observation.sensor, shown)
    scorer.add_held_back(known, recovery, truth)
    return scorer.result()


def _finish(
    trainer: Trainer,
    dataset: Dataset,
    store: Store,
    scores: Evaluation | None,
    folder: RunFolder | None,
    report: Reporter,
) -> Result:
    """Recover, score and write. Training is over, so the originals can no longer reach it."""
    model, signals, seed = trainer.model, dataset.signals, trainer.settings.seed
    observation = model.observation
    recoverer = Recoverer(model, observation, observation.is_complete(store), seed)
    outcome = recover_all(recoverer, dataset, store, report, model.latents, evaluation=scores)
    generated = outcome.first.generated
    synthesis.fit_finishing(model, store[: len(generated)], generated)
    model.record.evaluation, model.record.finished = asdict(outcome.evaluation), True

    observed, paths = observation.kept(store), []
    if folder:
        folder.save(model, trainer.optimiser.tensors())
        count = 1 if model.medium.axes == 1 else 4 if model.latents.ndim > 2 else PREVIEWED
        samples = {"samples": synthesis.sample(model, count, stream(seed, "preview"))}
        save_picture(preview(recoverer, dataset, store, outcome, samples), folder.preview)
        folder.clear_recovered()
        paths = [folder.checkpoint, folder.preview]
        if observed is not None or not observation.sensor.direct:
            signals.save(outcome.signals, observed, folder.recovered)
            paths.append(folder.recovered)
    restore = partial(signals.restore, outcome.signals, observed)
    return Result(model, signals.names, outcome.latents.numpy(), outcome.evaluation, paths, restore)
