"""What happens between learning iterations: reports, the log, checkpoints and interruptions."""

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch

from abpkit.api import checkpoints
from abpkit.api.run_folder import RunFolder
from abpkit.core.loop import Energy
from abpkit.learning.course import MAIN
from abpkit.learning.extras import check_finite
from abpkit.learning.stage import Stage
from abpkit.methods.method import Method
from abpkit.runtime.progress import Progress, Reporter

REPORT_SECONDS = 0.5
SAVE_SECONDS = 60
SHARE_FOR_SAVING = 0.05  # Of the time, at most. A large checkpoint is saved less often.

log = logging.getLogger("abpkit")


@contextmanager
def _deferred_signals() -> Iterator[threading.Event]:
    """Note Ctrl-C and SIGTERM, so that the step in hand can end first."""
    stop = threading.Event()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda *_: stop.set())
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@dataclass
class Supervisor:
    """It runs each stage. `history` has the statistics of any chains, at each log point."""

    method: Method
    folder: RunFolder | None
    report: Reporter
    has_saved: bool = False
    history: list[dict[str, float]] = field(default_factory=list)

    def train(self, stage: Stage) -> None:
        """Run a stage to its end, and save. If interrupted, save and raise `KeyboardInterrupt`.

        The host waits for the device only at a log point. Saving and calibrating, which must wait
        too, each follow one at once.
        """
        run = self.method.run
        group = run.shard.group
        state = stage.schedule.state
        reported = -math.inf
        next_save = state.seconds + SAVE_SECONDS
        energies = []
        with _deferred_signals() as stop:
            for energy in stage.run():
                run.record.finished = False
                run.record.evaluation = {}
                run.course.forget_later_stages()
                energies.append(energy)
                stopping = group.max(stop.is_set())
                saving = stopping or state.seconds > next_save
                waits = saving or state.ended or any(extra.will_wait for extra in stage.extras)
                if waits or state.seconds > reported + REPORT_SECONDS:
                    self._log_point(stage, energies)
                    reported = state.seconds
                    energies = []
                if saving and not state.ended:
                    began = time.monotonic()
                    self._save(stage, last=False)
                    if stopping:
                        raise KeyboardInterrupt
                    took = group.max(time.monotonic() - began)
                    next_save = state.seconds + max(SAVE_SECONDS, took / SHARE_FOR_SAVING)
            stopping = group.max(stop.is_set())
            # Before the generator's stage there is no model that is worth an earlier run's place.
            self._save(stage, last=True, writes=bool(stopping or run.course.main.step))
            if group.max(stop.is_set()):
                raise KeyboardInterrupt
        if state.winds_down_at:
            log.info(f"Stopped after {state.step:,} steps: held-back values no longer improved.")

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Say how to go on, wherever the run is interrupted after it has been saved."""
        try:
            yield
        except KeyboardInterrupt:
            if not (self.folder and self.has_saved):
                raise
            raise KeyboardInterrupt(f"Saved in {self.folder.path}. Go on with --resume.") from None

    def _log_point(self, stage: Stage, energies: list[Energy]) -> None:
        schedule = stage.schedule
        state = schedule.state
        total = torch.cat([energy.total.flatten() for energy in energies]).sum().cpu()
        count = torch.tensor(float(sum(energy.count for energy in energies)))
        total, count = schedule.group.sum(torch.stack([total, count]))
        mean = float(total / count.clamp(min=1))
        if not math.isfinite(mean):
            check_finite(state.step, *self.method.run.tensors().values())
        done = min(schedule.done, 1)
        progress = Progress(schedule.activity, done, state.step, state.epochs, mean, schedule.name)
        self.report(progress)
        if statistics := stage.diagnose():
            self.history.append({"step": state.step} | statistics)
        if self.folder:
            self.folder.log(progress, state.seconds, statistics)

    def _save(self, stage: Stage, last: bool, writes: bool = True) -> None:
        """Make the model ready to use as it stands, and write it if there is a folder."""
        schedule = stage.schedule
        check_finite(schedule.state.step, *self.method.run.tensors().values())
        stage.settle(last)
        # Only the main stage can be given more steps once it has ended.
        is_over = last and schedule.name != MAIN
        self.method.run.course.carried[schedule.name] = {} if is_over else stage.steps.carried()
        if self.folder and writes:
            checkpoints.save(self.method, self.folder.checkpoint)
            self.has_saved = True
