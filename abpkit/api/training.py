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
from PIL import Image
from torch import Tensor

from abpkit import checkpoint, demo, synthesis
from abpkit.api.results import Result
from abpkit.baselines import simple_fill
from abpkit.dataset import Data, Dataset, fingerprint, read_dataset, to_source
from abpkit.errors import AbpError
from abpkit.evaluation import score
from abpkit.measurements import Measurements
from abpkit.media.base import Request, Source, describe
from abpkit.model import Model, Record, prepare_observation
from abpkit.observation import Observation
from abpkit.presets import NO_BUDGET, choose_settings
from abpkit.progress import Reporter, silent
from abpkit.randomness import stream
from abpkit.recovery import Recovery, recover_training_data
from abpkit.registry import Registry
from abpkit.run_folder import RunFolder
from abpkit.runtime import choose_runtime
from abpkit.settings import Settings, Size, flag, parse_size
from abpkit.training.loop import Trainer
from abpkit.training.start import initialise
from abpkit.training.supervisor import supervise

log = logging.getLogger("abpkit")
PREVIEWED = 16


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
        dataset, measurements = _reopen(learner, data, given)
    else:
        settings = choose_settings(given)
        if folder and not overwrite:
            folder.check_vacant()
        learner, dataset, measurements = _create(settings, data)

    with folder.claimed(resume, overwrite, dataset.signals.files) if folder else nullcontext():
        _announce(learner.place(runtime))
        measurements = measurements.to(runtime.device)
        filled = simple_fill(learner, learner.observation.sensor, measurements)
        trainer = Trainer(learner, measurements)
        if resume:
            trainer.optimiser.restore(optimiser)
        else:
            initialise(learner, measurements, filled)
        supervise(trainer, folder, on_progress)
        return _finish(trainer, dataset, filled, folder, on_progress)


def _source(data: Data | None, settings: Settings, observation: Observation) -> Source:
    if data is not None:
        return to_source(data)
    if observation.sensor.reads_measurements:
        raise AbpError(f"--obs {settings.obs}: it needs your measurements. Give them as DATA.")
    description, example = demo.example(settings, discrete=bool(observation.likelihood.logits))
    log.info(f"No DATA given: using the built-in example, {description}.")
    return example


def _create(settings: Settings, data: Data | None) -> tuple[Model, Dataset, Measurements]:
    registry = Registry()
    observation, prior = registry.observation(settings.obs), registry.prior(settings.prior)
    source = _source(data, settings, observation)
    dataset = read_dataset(source, Request(settings, observation.sensor), settings.obs)
    signals, packages = dataset.signals, registry.packages(settings.obs, settings.prior)
    record = Record(tuple(signals.values.shape[1:]), signals.names, signals.facts, packages)
    prepare_observation(observation, settings, record.shape)
    model = Model(settings, record, observation, prior)
    measurements = dataset.measure(observation, stream(settings.seed, "damage"))
    record.fingerprint = fingerprint(measurements)
    record.share_measured = float(measurements.counts.mean()) / math.prod(record.shape)
    return model, dataset, measurements


def _reopen(model: Model, data: Data | None, given: dict[str, Any]) -> tuple[Dataset, Measurements]:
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
    measurements = dataset.measure(observation, stream(settings.seed, "damage"))
    if fingerprint(measurements) != record.fingerprint:
        count, before = len(measurements), len(record.names)
        change = "its values differ" if count == before else f"{count} examples, not {before}"
        raise AbpError(
            f"--resume: {describe(source)} is not what the run began with ({change}). "
            "Give the same DATA, or start a new run."
        )
    return dataset, measurements


def _announce(model: Model) -> None:
    count, (channels, *size) = len(model.record.names), model.record.shape
    shape = "×".join(map(str, [*reversed(size), channels]))
    log.info(
        f"Learning from {count:,} {model.medium.noun}{'s' * (count != 1)} of {shape} values, "
        f"with d={model.settings.latent_dim} ({model.runtime})."
    )


def _finish(
    trainer: Trainer, dataset: Dataset, filled: Tensor, folder: RunFolder | None, report: Reporter
) -> Result:
    """Recover, score and write. Training is over, so the originals can no longer reach it."""
    model, measurements, signals = trainer.model, trainer.chains.measurements, dataset.signals
    observation, sensor = model.observation, model.observation.sensor
    recovery = recover_training_data(model, measurements, report)
    synthesis.fit_finishing(model, measurements, recovery.generated)
    originals = dataset.originals(observation)
    originals = None if originals is None else originals.to(filled.device)
    evaluation = score(model, sensor, measurements, originals, recovery, filled)
    model.record.evaluation, model.record.finished = asdict(evaluation), True

    results, observed, paths = recovery.signals.cpu(), observation.kept(measurements), []
    if folder:
        folder.save(model, trainer.optimiser.tensors())
        folder.save_preview(_preview(model, measurements, recovery, originals))
        folder.clear_recovered()
        paths = [folder.checkpoint, folder.preview]
        if observed is not None or not sensor.direct:
            signals.save(results, observed, folder.recovered)
            paths.append(folder.recovered)
    restore = partial(signals.restore, results, observed)
    return Result(model, signals.names, recovery.latents.cpu().numpy(), evaluation, paths, restore)


def _preview(
    model: Model, measurements: Measurements, recovery: Recovery, originals: Tensor | None
) -> Image.Image:
    shown, rows = slice(PREVIEWED), {}
    if model.observation.sensor.direct:
        rows["observed"] = measurements.values[shown].where(measurements[shown].observed, torch.nan)
    complete = model.observation.is_complete(measurements)
    rows["reconstructed" if complete else "recovered"] = recovery.signals[shown]
    if originals is not None:
        rows["originals"] = originals[shown]
    count = 1 if model.medium.axes == 1 else 4 if model.latents.ndim > 2 else PREVIEWED
    rows["samples"] = synthesis.sample(model, count, stream(model.settings.seed, "preview"))
    return model.medium.preview(
        {label: row.cpu() for label, row in rows.items()}, model.record.facts
    )
