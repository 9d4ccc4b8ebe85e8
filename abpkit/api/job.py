"""One job of training, from DATA to results: what `train` and `fill` share."""

import logging
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from abpkit.api import checkpoints
from abpkit.api.choosing import warn_of_unused
from abpkit.api.dataset import Dataset
from abpkit.api.inputs import Inputs
from abpkit.api.parts import Parts
from abpkit.api.recovering import Recoveries
from abpkit.api.report.call import Call, spelled
from abpkit.api.report.page import Page
from abpkit.api.results import Result
from abpkit.api.run_folder import RunFolder
from abpkit.api.setting_up import create, reopen
from abpkit.api.steering import Latents, check_the_priors_draws, first_latents
from abpkit.api.supervisor import Supervisor
from abpkit.api.trained import Model
from abpkit.data.store import Store
from abpkit.kinds import kind_of
from abpkit.media.base import Medium, Signals
from abpkit.media.sheets import save_picture
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.validating import Verdict
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, Group, joined, local_device
from abpkit.runtime.errors import AbpError, AbpWarning, flag
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import Progress, Reporter, silent
from abpkit.runtime.shard import Shard
from abpkit.validation.problem import Problem

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Job:
    """One run of training, with all that the caller asked for.

    given: settings. draws: of completions. accept: may refuse DATA, before any training.
    report: where its page goes. verb, notes: the command, and what has been said so far, for that.
    latents: the first Z of each example.
    """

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
    compile: bool = False
    draws: int = 0
    accept: Callable[[Medium, Signals, Problem], object] = lambda medium, signals, problem: None
    report: Path | None = None
    verb: str = "train"
    notes: Notes = field(default_factory=Notes)
    latents: Latents | None = None

    @torch.no_grad()
    @needing_packages()
    def run(self) -> tuple[Recoveries, Result]:
        device = local_device(self.device) if self.distributed else self.device
        runtime = replace(choose_runtime(device, self.backend), compiles=self.compile)
        if self.resume and (self.out is None or self.overwrite):
            raise AbpError("--resume: it goes on from --out. Give that, and leave out --overwrite.")
        with ExitStack() as stack:
            stack.enter_context(self.notes.taken())
            group = stack.enter_context(joined(runtime.device)) if self.distributed else ALONE
            folder = None if self.out is None else RunFolder(Path(self.out), group)
            method, dataset, store = self._set_up(folder, group)
            self.accept(
                method.run.medium, dataset.signals, method.problem(store, dataset.observation)
            )
            dataset.signals.warn_of_doubts()
            group.barrier()  # A slow process must not find the root's new run in the folder.
            # Processes that each hold all the data leave the stages to the first, and then help.
            helpers = group if method.run.medium.replicated else ALONE
            if folder and helpers.size > 1:
                folder = RunFolder(folder.path) if helpers.is_root else None
            if folder:
                files = dataset.signals.files
                results = dataset.signals.paths(folder.recovered, True)
                stack.enter_context(folder.claimed(self.resume, self.overwrite, files, results))
            method.run.place(runtime)
            store.to(runtime.device)
            if self.latents is not None:
                method.run.given_latents = first_latents(method, self.latents, store.shard.total)
            _announce(method)
            if self.compile and not _follows_gradients(method.run):
                model = f"--model {kind_of(method.run).name}, with its exact steps,"
                warn_of_unused(["compile"], ["compile"], model)
            supervisor = Supervisor(method, folder, self.on_progress)
            stack.enter_context(supervisor.advising())
            verdict = self._learn(supervisor, dataset, store) if helpers.is_root else None
            verdict = _from_root(method, verdict, helpers)
            problem = method.problem(store, dataset.observation)
            seed = method.run.settings.seed
            recoveries = Recoveries(method, dataset, problem, seed, True, self.draws, helpers)
            return recoveries, self._finish(recoveries, verdict, supervisor, group)

    def _set_up(self, folder: RunFolder | None, group: Group) -> tuple[Method, Dataset, Store]:
        if folder:
            folder.check(may_hold_a_run=self.resume or self.overwrite)
        if not (folder and self.resume):
            return create(self.inputs, self.parts, self.given, group)
        method = checkpoints.load(folder.path, self.parts)
        labels = self.parts.labels
        specs = {name: spec for name, spec in labels.items() if name not in self.parts.objects}
        return method, *reopen(method, self.inputs, self.given | specs, group)

    def _learn(self, supervisor: Supervisor, dataset: Dataset, store: Store) -> Verdict | None:
        """Train each stage on all but some withheld values, and validate on those."""
        method = supervisor.method
        split = method.training_split(store)
        if dataset.signals.missing and not dataset.observation.simulates:
            split = replace(split, at_own_size=dataset.signals.at_own_size)
        for trainer in method.stages(split):
            supervisor.train(trainer)
        self.on_progress(Progress("validating", 0.0))
        verdict = method.validate(split)
        self.on_progress(Progress("validating", 1.0))
        return verdict

    def _finish(
        self,
        recoveries: Recoveries,
        verdict: Verdict | None,
        supervisor: Supervisor,
        group: Group,
    ) -> Result:
        """Recover, score and write. Training is over, so the originals can no longer reach it."""
        method = recoveries.method
        run = method.run
        folder = supervisor.folder
        validated, evidence = verdict or (None, None)
        evaluation = recoveries.counted(recoveries.recover(self.on_progress, validated))
        if method.has_failed(recoveries.problem, recoveries.first):
            evaluation = replace(evaluation, generator_failed=True)
            cause = _likely_cause(run, self.given)
            warnings.warn(f"Training failed: {cause}", AbpWarning, stacklevel=1)
        check_the_priors_draws(method)
        run.record.evaluation = evaluation.as_json()
        run.record.finished = True
        paths = self._write(recoveries, folder) if folder else []
        conditions = self.inputs.conditions
        asked = {"condition": conditions and conditions.spelling, "latents": spelled(self.latents)}
        call = Call(self.verb, self.inputs.source, self.parts.labels | self.given | asked)
        page = Page(call, run, evaluation, self.notes, recoveries, evidence, supervisor.history)
        if self.report and group.is_root and page.try_to_write(self.report):
            paths.append(self.report)
        run.shard = Shard.dealt(len(run.record.names))  # From here on it needs no other process.
        return recoveries.result(Model(method), evaluation, paths, page.html)

    def _write(self, recoveries: Recoveries, folder: RunFolder) -> list[Path]:
        checkpoints.save(recoveries.method, folder.checkpoint)
        paths = [folder.checkpoint, folder.preview]
        if recoveries.inferred.has_new_labels:
            recoveries.inferred.save_labels(folder.labels, recoveries.dataset.signals.names)
            paths.append(folder.labels)
        with folder.new_results() as place:
            if recoveries.problem.has_results:
                log.info(f"Writing {folder.recovered}.")
                recoveries.dataset.signals.save(recoveries.signals, recoveries.observed, place)
                paths.append(folder.recovered)
        if folder.group.is_root:  # It comes last, so that no fault in it can cost the results.
            save_picture(recoveries.preview(with_samples=True), folder.preview)
        folder.group.barrier()
        return paths


def _from_root(method: Method, verdict: Verdict | None, helpers: Group) -> Verdict | None:
    """Give the helpers what the root has learned."""
    for _, module in method.run.kept:
        helpers.broadcast_state(module)
    run = method.run
    run.course.states = helpers.broadcast(run.course.states)
    run.calibration = helpers.broadcast(run.calibration)
    return helpers.broadcast(verdict)


def _follows_gradients(run: Run) -> bool:
    kind = kind_of(run)
    return "steps" not in (*kind.fixed, *kind.unused(run.model.generator))


def _likely_cause(run: Run, given: dict[str, Any]) -> str:
    cause = "f(Z) fits the data worse than its mean does."
    defaults = kind_of(run).defaults[run.settings.preset]
    for name in ("learning_rate", "step_size", "sigma"):
        usual = defaults[name]
        value = given.get(name, usual)
        if value < usual if name == "sigma" else value > usual:
            return f"{cause} {flag(name)} is {value:g}. Try its usual {usual:g}."
    return f"{cause} Train longer, with --epochs or --minutes."


def _announce(method: Method) -> None:
    run = method.run
    count = run.shard.total
    processes = run.shard.group.size
    channels, *size = run.record.shape
    shape = "×".join(map(str, [*reversed(size), channels]))
    where = f"{processes} processes, " * (processes > 1) + str(run.model.runtime)
    data = f"{count:,} {run.medium.noun}{'s' * (count != 1)} of {shape} values"
    how = f", with d={run.settings.latent_dim} ({where})" if method.has_latents else ""
    log.info(f"Learning from {data}{how}.")
