"""What happens between steps: reports, the log, checkpoints and interruptions."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from abpkit.progress import Progress, Reporter
from abpkit.run_folder import RunFolder
from abpkit.training.calibration import calibrate, check_finite
from abpkit.training.loop import Trainer

REPORT_SECONDS = 0.5
SAVE_SECONDS = 60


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
    if not (model.settings.tuned and model.prior.learns_online):
        model.fit_prior()
    if folder:
        folder.save(model, trainer.optimiser.tensors())


def supervise(trainer: Trainer, folder: RunFolder | None, report: Reporter) -> None:
    """Train to the end of the budget. If interrupted, save and raise `KeyboardInterrupt`."""
    model, record = trainer.model, trainer.record
    reported, saved, energies = -math.inf, time.monotonic(), []
    with _deferred_signals() as stop:
        for energy in trainer.run():
            record.finished, record.evaluation = False, {}
            energies.append(energy)
            if time.monotonic() - reported > REPORT_SECONDS or trainer.done >= 1:
                mean = float(sum(energies)) / len(energies)
                if not math.isfinite(mean):
                    check_finite(model)
                done = min(trainer.done, 1)
                progress = Progress("training", done, record.step, record.epochs, mean)
                report(progress)
                if folder:
                    folder.log(progress, record.seconds)
                reported, energies = time.monotonic(), []
            if stop.is_set() or time.monotonic() - saved > SAVE_SECONDS:
                save(trainer, folder)
                saved = time.monotonic()
            if stop.is_set():
                raise KeyboardInterrupt(folder and f"Saved in {folder.path}. Go on with --resume.")
    if model.settings.tuned and record.calibrated_at != record.step:
        calibrate(model)
    save(trainer, folder)
