"""One job of training, from DATA to results: what `train` and `fill` share."""

import logging
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from abpkit.api import checkpoints
from abpkit.api.inputs import Inputs
from abpkit.api.parts import Parts
from abpkit.api.recovering import Recoveries
from abpkit.api.results import Result
from abpkit.api.run_folder import RunFolder
from abpkit.api.setting_up import create, reopen
from abpkit.api.supervisor import Supervisor
from abpkit.api.trained import Model
from abpkit.data.store import Store
from abpkit.learning.stopping import EarlyStopping
from abpkit.media.base import Signals
from abpkit.media.sheets import save_picture
from abpkit.recipes.presets import preset_of
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Size, parse_size
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.problems import Problem
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, joined, local_device
from abpkit.runtime.errors import AbpError, AbpWarning, flag
from abpkit.runtime.progress import Progress, Reporter, silent
from abpkit.runtime.seeds import stream
from abpkit.runtime.shard import Shard

log = logging.getLogger("abpkit")


def chosen(
    size: Size | None = None, variable: Any = None, types: Any = None, **options: object
) -> dict[str, Any]:
    """The settings for those of some options that were given."""
    names = [variable] if isinstance(variable, str) else variable and list(variable)
    options |= {"size": parse_size(size), "variables": names or None}
    wishes = (
        [f"{name}={kind}" for name, kind in types.items()] if isinstance(types, dict) else types
    )
    options["types"] = list(wishes) if wishes else None
    return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class Job:
    """given: settings. draws: of completions. accept: may refuse DATA, before any training."""

    inputs: Inputs
    parts: Parts
    given: dict[str, Any]
    out: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    device: str = "auto"
    backend: str = "auto"
    distributed: bool = False
    on_progress: Reporter = silent
    draws: int = 0
    accept: Callable[[Signals, Problem], object] = lambda signals, problem: None

    @torch.no_grad()
    def run(self) -> tuple[Recoveries, Result]:
        device = local_device(self.device) if self.distributed else self.device
        runtime, parts = choose_runtime(device, self.backend), self.parts
        if self.resume and (self.out is None or self.overwrite):
            raise AbpError("--resume: it goes on from --out. Give that, and leave out --overwrite.")
        with ExitStack() as stack:
            group = stack.enter_context(joined(runtime.device)) if self.distributed else ALONE
            folder = None if self.out is None else RunFolder(Path(self.out), group)
            if folder:
                folder.check(may_hold_a_run=self.resume or self.overwrite)
            if folder and self.resume:
                run = checkpoints.load(folder.path, parts)
                specs = {kind: x for kind, x in parts.labels.items() if kind not in parts.objects}
                dataset, store = reopen(run, self.inputs, self.given | specs, group)
            else:
                run, dataset, store = create(self.inputs, parts, self.given, group)
            self.accept(dataset.signals, run.problem(store))
            helpers = group if run.recipe.medium.replicated else ALONE
            if folder and helpers.size > 1:
                folder = RunFolder(folder.path) if helpers.is_root else None
            if folder:
                stack.enter_context(
                    folder.claimed(self.resume, self.overwrite, dataset.signals.files)
                )
            run.place(runtime)
            _announce(run)
            store, validated = store.to(runtime.device), None
            if helpers.is_root:
                with preset_of(run).studying(store) as (pupil, sample):
                    validated = self._learn(pupil, sample, folder if pupil is run else None)
            for module in run.modules:
                helpers.broadcast_state(module)
            run.calibration, validated = helpers.broadcast((run.calibration, validated))
            problem = run.problem(store)
            recoveries = Recoveries(run, dataset, problem, run.settings.seed, self.draws, helpers)
            return recoveries, self._finish(recoveries, validated, folder)

    def _learn(self, run: Run, store: Store, folder: RunFolder | None) -> Evaluation | None:
        """Train on all but some held-back values, and validate on those."""
        preset, settings, report = preset_of(run), run.settings, self.on_progress
        holdout = preset.hold_out(run.problem(store), settings.held_back, settings.seed)
        shown = run.problem(holdout.remaining(store) if holdout else store)
        if not self.resume:
            preset.initialise(shown)
        trainer = preset.trainer(shown)
        if holdout and settings.stops_early:
            judge = holdout.rows, holdout.values(store), shown
            stopping = EarlyStopping(
                run.model, trainer.schedule, *judge, run.recipe.least_between_checks
            )
            trainer = replace(trainer, extras=[*trainer.extras, stopping])
        Supervisor(run, trainer, folder, report).train()
        if run.state.winds_down_at:
            log.info(
                f"Stopped after {run.state.step:,} steps: held-back values no longer improved."
            )
        return preset.validate(shown, holdout, store, lambda x: report(Progress("validating", x)))

    def _finish(
        self, recoveries: Recoveries, validated: Evaluation | None, folder: RunFolder | None
    ) -> Result:
        """Recover, score and write. Training is over, so the originals can no longer reach it."""
        run, dataset, store, paths = (
            recoveries.run,
            recoveries.dataset,
            recoveries.problem.store,
            [],
        )
        evaluation = recoveries.recover(self.on_progress, run.model.latents, validated)
        at_own_size = run.recipe.fit_full_size(
            run,
            dataset.signals,
            recoveries.recoverer,
            lambda x: self.on_progress(Progress("refining", x)),
        )
        evaluation = at_own_size or evaluation
        # The mean of one or two examples is nearly as good as the examples themselves.
        if run.shard.total > 2 and recoveries.has_failed():
            evaluation = replace(evaluation, generator_failed=True)
            warnings.warn(f"Training failed: {_likely_cause(run)}", AbpWarning, stacklevel=1)
        preset = recoveries.preset
        preset.fit_finishing(store, recoveries.first.generated)
        run.record.evaluation, run.record.finished = asdict(evaluation), True
        if folder:
            checkpoints.save(run, folder.checkpoint)
            if folder.group.is_root:
                rng, count = stream(run.settings.seed, "preview"), run.recipe.previewed
                samples = {"samples": preset.synthesizer().sample(count, rng)} if count else {}
                save_picture(recoveries.preview(samples), folder.preview)
            if not self.resume:
                folder.clear_recovered()
            paths = [folder.checkpoint, folder.preview]
            if recoveries.problem.has_results:
                log.info(f"Writing {folder.recovered}.")
                dataset.signals.save(recoveries.signals, recoveries.observed, folder.recovered)
                paths.append(folder.recovered)
            folder.group.barrier()
        run.shard = Shard.dealt(len(run.record.names))  # From here on it needs no other process.
        return recoveries.result(Model(run), evaluation, paths)


def _likely_cause(run: Run) -> str:
    cause, defaults = (
        "f(Z) fits the data worse than its mean does.",
        run.recipe.defaults[run.settings.preset],
    )
    for name in ("learning_rate", "step_size", "sigma"):
        value, usual = getattr(run.settings, name), defaults[name]
        if value < usual if name == "sigma" else value > usual:
            return f"{cause} {flag(name)} is {value:g}. Try its usual {usual:g}."
    return f"{cause} Train longer, with --epochs or --minutes."


def _announce(run: Run) -> None:
    count, processes, (channels, *size) = run.shard.total, run.shard.group.size, run.record.shape
    shape = "×".join(map(str, [*reversed(size), channels]))
    where = f"{processes} processes, " * (processes > 1) + str(run.model.runtime)
    log.info(
        f"Learning from {count:,} {run.recipe.medium.noun}{'s' * (count != 1)} of {shape} values, "
        f"with d={run.settings.latent_dim} ({where})."
    )
