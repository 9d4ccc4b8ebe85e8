"""End training early, when held-back values stop improving."""

from dataclasses import dataclass

from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.learning.extras import Extra
from abpkit.learning.schedule import Schedule, Visit
from abpkit.model.model import GenerativeModel
from abpkit.model.modules import evaluating
from abpkit.recovery.problems import Problem

GROWTH = 0.15  # Checks come each time that training has grown so much longer.
PATIENCE = 4
LEAST_GAIN = 0.005
WINDING_DOWN = 0.3  # So much longer again lets the learning rate fall to zero.


@dataclass(frozen=True)
class EarlyStopping(Extra):
    """held: the values held back from some `rows`."""

    model: GenerativeModel
    schedule: Schedule
    rows: Tensor
    held: Measurements
    problem: Problem
    least_interval: int

    @property
    def will_wait(self) -> bool:
        state = self.schedule.state
        interval = max(self.least_interval, GROWTH * state.checked_at)
        waiting = state.winds_down_at is None and not self.schedule.holds
        return waiting and state.step >= state.checked_at + interval

    def before(self, visit: Visit) -> None:
        if not self.will_wait:
            return
        state, error = self.schedule.state, self._error()
        state.checked_at, state.patience = state.step, state.patience + 1
        if state.least_error is None or error < (1 - LEAST_GAIN) * state.least_error:
            state.least_error, state.patience = error, 0
        if state.patience == PATIENCE:
            state.winds_down_at = [
                state.step,
                state.step + max(2, round(WINDING_DOWN * state.step)),
            ]

    def _error(self) -> float:
        model, held, observation = self.model, self.held, self.model.observation
        with evaluating(model):
            signals = observation.likelihood.mean(model.generator(model.latents[self.rows]))
        errors = self.problem.difference(observation.sense(signals, held), held.values)
        errors = errors / self.problem.measured_unit
        return float(self.schedule.group.sum(errors[held.observed].abs().sum()))
