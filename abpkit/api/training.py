"""`train`: from DATA to a run folder."""

import logging
import os
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from abpkit.api import checkpoints
from abpkit.api.dataset import Dataset
from abpkit.api.inputs import Data, Inputs, Values
from abpkit.api.parts import AnyGenerator, AnyObs, AnyPrior, Parts
from abpkit.api.recovering import Recoveries
from abpkit.api.results import Result
from abpkit.api.run_folder import RunFolder
from abpkit.api.setting_up import create, reopen
from abpkit.api.supervisor import Supervisor
from abpkit.api.trained import Model
from abpkit.data.store import Store
from abpkit.media.sheets import save_picture
from abpkit.recipes.presets import preset_of
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Size, parse_size
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.problems import Problem
from abpkit.recovery.validation import Validation
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, joined, local_device
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Reporter, silent
from abpkit.runtime.seeds import stream
from abpkit.runtime.shard import Shard

log = logging.getLogger("abpkit")


@torch.no_grad()
def train(
    data: Data | None = None,
    *,
    mask: Values | None = None,
    shape: tuple[int, ...] | None = None,
    acquisition: Values | None = None,
    model: str | None = None,
    obs: AnyObs | None = None,
    prior: AnyPrior | None = None,
    generator: AnyGenerator | None = None,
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

    None takes the preset's value or, with `resume`, the checkpoint's.

    Args:
        data: A file, a folder or an array. Pictures and frames are [count, height, width], with
            optional channels last, in uint8 or on [0, 1]; a sound is [samples, channels], and a
            table [rows, columns]. NaNs and masked values are gaps. None takes a built-in example.
        mask: True where the array's values are missing. It may lack the examples or the channels.
        shape: One signal's (channels, height, width) or (columns,), if `data` holds only readings.
        acquisition: [examples, ...], how each example was measured: its angles, or its sampling
            pattern. The sensor gets its batch's rows as a second argument.
        model: "object" (the default), "texture", "sound", "dynamic", "linear" or "vector".
        obs: How `data` is observed: a spec such as "masked:p0.9", a `Sensor`, a `Likelihood`, a
            list of one of each, or a differentiable function from [batch, *shape] to readings.
        prior: p(Z), as a spec or a `Prior`.
        generator: f(Z), as a name or a `torch.nn.Module` from [batch, latent_dim] to
            [batch, channels, ...] in the data's units. A module is trained in place.
        sampler: "langevin", "gradient", "joint", "mala" or "hmc".
        preset: "fast" (the default), or "paper" for the published recipe.
        latent_dim: The number of latent factors, d.
        size: The model's picture size: N, "WxH" or (width, height).
        fit: How pictures get that shape: "crop" or "stretch".
        sample_rate: The rate at which to model a sound, and that of a sound given as an array.
        epochs: Train for so many passes. With `seed`, it fixes the result on a CPU.
        minutes: Train for so long. Reading, recovery and writing come on top.
        seed: Of every random choice, 0 by default.
        sigma: The noise's σ, on a scale where pictures span [-1, 1] and columns have variance 1.
        learn_sigma: Whether to learn σ from there.
        steps: Langevin steps for each visit to an example.
        step_size: The Langevin step, s.
        batch_size: Examples for each update of the weights.
        learning_rate: The step for the weights.
        out: The run folder. Without it, nothing is written.
        resume: Go on with the run in `out`, given the same data and any objects again.
        overwrite: Replace the run in `out`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto", "triton" for the fused kernels, or "torch" for their twins.
        distributed: The processes that torchrun started train one model. Each one's result then
            holds its own shard of the examples, and the evaluation of them all.
        on_progress: Is called with a `Progress` about twice a second.

    Returns:
        The model, and each example's latents, recovery and anomaly score.

    Raises:
        AbpError: For bad input. The message names the cause and the remedy.
    """
    inputs, parts = Inputs.of(data, mask, acquisition, shape), Parts(obs, prior, generator)
    given = _chosen(model=model, preset=preset, latent_dim=latent_dim, seed=seed)
    given |= _chosen(size=parse_size(size), fit=fit, sample_rate=sample_rate)
    given |= _chosen(epochs=epochs, minutes=minutes, sigma=sigma, learn_sigma=learn_sigma)
    given |= _chosen(sampler=sampler, steps=steps, step_size=step_size)
    given |= _chosen(batch_size=batch_size, learning_rate=learning_rate)
    runtime = choose_runtime(local_device(device) if distributed else device, backend)
    if resume and (out is None or overwrite):
        raise AbpError("--resume: it goes on from --out. Give that, and leave out --overwrite.")
    with ExitStack() as stack:
        group = stack.enter_context(joined(runtime.device)) if distributed else ALONE
        folder = None if out is None else RunFolder(Path(out), group)
        if folder:
            folder.check(may_hold_a_run=resume or overwrite)
        if folder and resume:
            run = checkpoints.load(folder.path, parts)
            specs = {kind: spec for kind, spec in parts.labels.items() if kind not in parts.objects}
            dataset, store = reopen(run, inputs, given | specs, group)
        else:
            run, dataset, store = create(inputs, parts, given, group)
        if folder:
            stack.enter_context(folder.claimed(resume, overwrite, dataset.signals.files))
        run.place(runtime)
        _announce(run)
        validated = _learn(run, store.to(runtime.device), not resume, folder, on_progress)
        return _finish(run, dataset, store, validated, folder, on_progress, fresh=not resume)


def _chosen(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _announce(run: Run) -> None:
    count, processes, (channels, *size) = run.shard.total, run.shard.group.size, run.record.shape
    shape = "×".join(map(str, [*reversed(size), channels]))
    where = f"{processes} processes, " * (processes > 1) + str(run.model.runtime)
    log.info(
        f"Learning from {count:,} {run.recipe.medium.noun}{'s' * (count != 1)} of {shape} values, "
        f"with d={run.settings.latent_dim} ({where})."
    )


def _learn(
    run: Run, store: Store, fresh: bool, folder: RunFolder | None, report: Reporter
) -> Evaluation | None:
    """Train on all but some held-back values, and validate on those."""
    preset, settings = preset_of(run), run.settings
    holdout = preset.hold_out(run.problem(store), settings.held_back, settings.seed)
    shown = run.problem(holdout.remaining(store) if holdout else store)
    if fresh:
        preset.initialise(shown)
    Supervisor(run, preset.trainer(shown), folder, report).train()
    return _validate(run, shown, holdout, store) if holdout else None


def _validate(run: Run, shown: Problem, holdout: Holdout, store: Store) -> Evaluation:
    preset, known, held = preset_of(run), shown.store[holdout.rows], holdout.values(store)
    recoverer = preset.recoverer(shown, run.settings.seed)
    validation = Validation(recoverer, run.calibration, known, held)
    recovery = validation.choose_blend(run.model.latents[holdout.rows])
    if validation.has_enough:
        preset.completer(recoverer.inference).calibrate(validation, recovery)
    scorer = Scorer(shown, run.summary)
    scorer.add_held_back(known, recovery, held)
    return scorer.result()


def _finish(
    run: Run,
    dataset: Dataset,
    store: Store,
    validated: Evaluation | None,
    folder: RunFolder | None,
    report: Reporter,
    fresh: bool,
) -> Result:
    """Recover, score and write. Training is over, so the originals can no longer reach it."""
    recoveries, paths = Recoveries(run, dataset, run.problem(store), run.settings.seed), []
    evaluation = recoveries.recover(report, run.model.latents, validated)
    preset, generated = recoveries.preset, recoveries.first.generated
    preset.fit_finishing(store[: len(generated)], generated)
    run.record.evaluation, run.record.finished = asdict(evaluation), True
    if folder:
        checkpoints.save(run, folder.checkpoint)
        if folder.group.is_root:
            rng = stream(run.settings.seed, "preview")
            samples = preset.synthesizer().sample(run.recipe.previewed, rng)
            save_picture(recoveries.preview({"samples": samples}), folder.preview)
        if fresh:
            folder.clear_recovered()
        paths = [folder.checkpoint, folder.preview]
        if recoveries.problem.has_results:
            log.info(f"Writing {folder.recovered}.")
            dataset.signals.save(recoveries.signals, recoveries.observed, folder.recovered)
            paths.append(folder.recovered)
        folder.group.barrier()
    run.shard = Shard.dealt(len(run.record.names))  # From here on it needs no other process.
    return recoveries.result(Model(run), evaluation, paths)
