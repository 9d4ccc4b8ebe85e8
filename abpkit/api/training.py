"""`train`: from DATA to a run folder."""

import logging
import os
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch

from abpkit import checkpoint
from abpkit.api.dataset import Data, Dataset
from abpkit.api.recovering import PREVIEWED, preview, recover_all
from abpkit.api.results import Result
from abpkit.api.run_folder import RunFolder
from abpkit.api.setting_up import create, reopen
from abpkit.api.supervisor import supervise
from abpkit.data.store import Store
from abpkit.learning.algorithm import Trainer
from abpkit.learning.start import initialise
from abpkit.media.sheets import save_picture
from abpkit.model.model import Model
from abpkit.recipes.presets import choose_settings
from abpkit.recipes.settings import Settings, Size, parse_size
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import HeldBack, hold_back
from abpkit.recovery.recoverer import Recoverer
from abpkit.recovery.validation import tune
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, joined
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Reporter, silent
from abpkit.runtime.seeds import stream
from abpkit.runtime.shard import Share
from abpkit.synthesis import sampling as synthesis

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
    distributed: bool = False,
    on_progress: Reporter = silent,
) -> Result:
    """Learn a generator from a path or an array, and recover what the data lacks.

    The arguments are the options of `abp train`. None takes the preset's value or, with `resume`,
    the checkpoint's. Without `data`, a built-in example is used. Without `out`, nothing is written.
    With `distributed`, the processes that torchrun started train one model. Each one's result
    then holds its own share of the examples, and the scores of them all.
    """
    options = locals() | {"size": parse_size(size)}
    names = Settings.__dataclass_fields__
    given = {name: value for name, value in options.items() if name in names and value is not None}
    runtime = choose_runtime(device, backend)
    if resume and (out is None or overwrite):
        raise AbpError("--resume: it goes on from --out. Give that, and leave out --overwrite.")
    with ExitStack() as stack:
        team = stack.enter_context(joined(runtime.device)) if distributed else ALONE
        folder = None if out is None else RunFolder(Path(out), team)
        if folder:
            folder.check(may_hold_a_run=resume or overwrite)
        if folder and resume:
            learner, optimiser = checkpoint.load(folder.path)
            dataset, store = reopen(learner, data, given, team)
        else:
            learner, dataset, store = create(choose_settings(given), data, team)
        if folder:
            stack.enter_context(folder.claimed(resume, overwrite, dataset.signals.files))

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
        return _finish(trainer, dataset, store, scores, folder, on_progress, fresh=not resume)


def _announce(model: Model) -> None:
    count, (channels, *size) = model.share.total, model.record.shape
    processes = f"{model.share.team.size} processes, " * (model.share.team.size > 1)
    shape = "×".join(map(str, [*reversed(size), channels]))
    log.info(
        f"Learning from {count:,} {model.medium.noun}{'s' * (count != 1)} of {shape} values, "
        f"with d={model.settings.latent_dim} ({processes}{model.runtime})."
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
    fresh: bool,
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
        if trainer.team.leads:
            count = 1 if model.medium.axes == 1 else 4 if model.latents.ndim > 2 else PREVIEWED
            samples = {"samples": synthesis.sample(model, count, stream(seed, "preview"))}
            save_picture(preview(recoverer, dataset, store, outcome, samples), folder.preview)
        if fresh:
            folder.clear_recovered()
        paths = [folder.checkpoint, folder.preview]
        if observed is not None or not observation.sensor.direct:
            log.info(f"Writing {folder.recovered}.")
            signals.save(outcome.signals, observed, folder.recovered)
            paths.append(folder.recovered)
        trainer.team.wait()
    model.share = Share.dealt(len(signals.names))  # From here on it needs no other process.
    restore = partial(signals.restore, outcome.signals, observed)
    return Result(model, signals.names, outcome.latents.numpy(), outcome.evaluation, paths, restore)
