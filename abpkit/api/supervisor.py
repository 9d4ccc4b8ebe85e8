"""What happens between steps: reports, the log, checkpoints and interruptions."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from abpkit.api.run_folder import RunFolder
from abpkit.learning.algorithm import Trainer
from abpkit.learning.preconditioning import calibrate, check_finite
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


def save(trainer: Trainer, folder: RunFolder | None) -> None:
    """Make the model ready to use as it stands, and write it if there is a folder."""
    model = trainer.model
    check_finite(model)
    if not model.settings.tuned:  # Each process has batch statistics of its own.
        trainer.team.follow_buffers(model.generator, model.runtime.device)
    if not (model.settings.tuned and model.prior.learns_online):
        model.fit_prior()
    if folder:
        folder.save(model, trainer.optimiser.tensors())


def _log_point(
    trainer: Trainer, energies: list[Tensor], folder: RunFolder | None, report: Reporter
) -> None:
    record, team = trainer.record, trainer.team
    mean = float(team.sum(torch.stack(energies).mean())) / team.size
    if not math.isfinite(mean):
        check_finite(trainer.model)
    progress = Progress("training", min(trainer.done, 1), record.step, record.epochs, mean)
    report(progress)
    if folder:
        folder.log(progress, record.seconds)


def supervise(trainer: Trainer, folder: RunFolder | None, report: Reporter) -> None:
    """Train to the end of the budget. If interrupted, save and raise `KeyboardInterrupt`.

    The host waits for the device only at a log point. Saving and calibrating, which must wait
    too, each follow one at once.
    """
    model, record, team = trainer.model, trainer.record, trainer.team
    reported, next_save, energies = -math.inf, record.seconds + SAVE_SECONDS, []
    interruption = KeyboardInterrupt(folder and f"Saved in {folder.path}. Go on with --resume.")
    with _deferred_signals() as stop:
        for energy in trainer.run():
            record.finished, record.evaluation = False, {}
            energies.append(energy)
            stopping = team.greatest(stop.is_set())
            saving = stopping or record.seconds > next_save
            waits = saving or trainer.calibrates_next or trainer.done >= 1
            if waits or record.seconds > reported + REPORT_SECONDS:
                _log_point(trainer, energies, folder, report)
                reported, energies = record.seconds, []
            if saving:
                began = time.monotonic()
                save(trainer, folder)
                took = team.greatest(time.monotonic() - began)
                next_save = record.seconds + max(SAVE_SECONDS, took / SHARE_FOR_SAVING)
            if stopping:
                raise interruption
        if model.settings.tuned and record.calibrated_at != record.step:
            calibrate(model)
        save(trainer, folder)
        if team.greatest(stop.is_set()):
            raise interruption
