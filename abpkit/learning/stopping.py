"""End a stage early, when withheld values stop improving."""

from collections.abc import Callable
from dataclasses import dataclass

from abpkit.core.loop import Visit
from abpkit.learning.extras import Extra
from abpkit.learning.schedule import Schedule

GROWTH = 0.15  # Checks come each time that training has grown so much longer.
PATIENCE = 4
LEAST_GAIN = 0.005
WINDING_DOWN = 0.3  # So much longer again lets the learning rate fall to zero.


@dataclass(frozen=True)
class EarlyStopping(Extra):
    """Winds a stage down once its `error` stops falling. Checks keep a `least_interval`."""

    schedule: Schedule
    error: Callable[[], float]
    least_interval: int

    @property
    def will_wait(self) -> bool:
        state = self.schedule.state
        interval = max(self.least_interval, GROWTH * state.checked_at)
        is_watching = state.winds_down_at is None and not self.schedule.holds
        return is_watching and state.step >= state.checked_at + interval

    def before(self, visit: Visit) -> None:
        if not self.will_wait:
            return
        state = self.schedule.state
        error = self.error()
        state.checked_at = state.step
        state.patience += 1
        if state.least_error is None or error < (1 - LEAST_GAIN) * state.least_error:
            state.least_error = error
            state.patience = 0
        if state.patience == PATIENCE:
            more_steps = max(2, round(WINDING_DOWN * state.step))
            state.winds_down_at = [state.step, state.step + more_steps]
