"""What happens between learning iterations: reports, the log, checkpoints and interruptions."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.api import checkpoints
from abpkit.api.run_folder import RunFolder
from abpkit.learning.algorithm import Trainer
from abpkit.learning.extras import check_finite
from abpkit.recipes.run import Run
from abpkit.runtime.progress import Progress, Reporter

REPORT_SECONDS = 0.5
SAVE_SECONDS = 60
SHARE_FOR_SAVING = 0.05  # Of the time, at most. A large checkpoint is saved less often.


@contextmanager
def _deferred_signals() -> Iterator[threading.Event]:
    """Note Ctrl-C and SIGTERM, so that the step in hand can end first."""
    stop, previous = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda *_: stop.set())
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@dataclass(frozen=True)
class Supervisor:
    run: Run
    trainer: Trainer
    folder: RunFolder | None
    report: Reporter

    def train(self) -> None:
        """Train to the end of the budget. If interrupted, save and raise `KeyboardInterrupt`.

        The host waits for the device only at a log point. Saving and calibrating, which must wait
        too, each follow one at once.
        """
        run, trainer, state, group = self.run, self.trainer, self.run.state, self.run.shard.group
        reported, next_save = -math.inf, state.seconds + SAVE_SECONDS
        energies: list[tuple[Tensor, Tensor]] = []
        advice = self.folder and f"Saved in {self.folder.path}. Go on with --resume."
        with _deferred_signals() as stop:
            for visit, point in trainer.run():
                run.record.finished, run.record.evaluation = False, {}
                energies.append((visit.rows, point.data_energy))
                stopping = group.max(stop.is_set())
                saving = stopping or state.seconds > next_save
                waits = saving or any(extra.will_wait for extra in trainer.extras)
                if waits or trainer.schedule.done >= 1 or state.seconds > reported + REPORT_SECONDS:
                    self._log_point(energies)
                    reported, energies = state.seconds, []
                if saving:
                    began = time.monotonic()
                    self._save(last=False)
                    took = group.max(time.monotonic() - began)
                    next_save = state.seconds + max(SAVE_SECONDS, took / SHARE_FOR_SAVING)
                if stopping:
                    raise KeyboardInterrupt(advice)
            self._save(last=True)
            if group.max(stop.is_set()):
                raise KeyboardInterrupt(advice)

    def _log_point(self, energies: list[tuple[Tensor, Tensor]]) -> None:
        state, group, counts = (
            self.run.state,
            self.run.shard.group,
            self.trainer.chains.measurements.counts,
        )
        rows, energy = map(torch.cat, zip(*energies, strict=True))
        sums = group.sum(torch.stack([energy.sum().cpu(), counts[rows % len(counts)].sum()]))
        mean = float(sums[0] / sums[1].clamp(min=1))
        if not math.isfinite(mean):
            check_finite(state.step, *self.run.tensors().values())
        done = min(self.trainer.schedule.done, 1)
        progress = Progress("training", done, state.step, state.epochs, mean)
        self.report(progress)
        if self.folder:
            self.folder.log(progress, state.seconds)

    def _save(self, last: bool) -> None:
        """Make the model ready to use as it stands, and write it if there is a folder."""
        run = self.run
        check_finite(run.state.step, *run.tensors().values())
        for extra in self.trainer.extras:
            extra.settle(last)
        run.shard.group.broadcast_state(run.model.generator)  # Each has its own batch statistics.
        run.moments = self.trainer.optimiser.tensors()
        if self.folder:
            checkpoints.save(run, self.folder.checkpoint)
