"""The stages of one run: how far each has come, and how they share the time."""

from dataclasses import dataclass, field

from torch import Tensor

from abpkit.learning.schedule import TrainingState

MAIN = "generator"  # The stage that `--epochs` counts, and that `abp info` tells of.
LEAST_MINUTES = 1e-9  # Even when time is up, each stage takes one step.


@dataclass
class Course:
    """states, carried: by the name of their stage. carried: what its steps need to resume."""

    states: dict[str, TrainingState] = field(default_factory=lambda: {MAIN: TrainingState()})
    carried: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    _reached: list[str] = field(default_factory=list)

    @property
    def main(self) -> TrainingState:
        return self.states[MAIN]

    def reach(self, name: str) -> TrainingState:
        """The state of the stage that comes next, which is new unless the run is resumed."""
        if name not in self._reached:
            self._reached.append(name)
        return self.states.setdefault(name, TrainingState())

    def minutes_for(self, name: str, minutes: float | None, share: float) -> float | None:
        """A share of what the earlier stages have left of a run's minutes."""
        if minutes is None:
            return None
        earlier = self._reached[: self._reached.index(name)]
        spent = sum(self.states[stage].seconds for stage in earlier) / 60
        return max(share * (minutes - spent), LEAST_MINUTES)

    def restart(self, name: str) -> None:
        self.states[name] = TrainingState()
        self.carried.pop(name, None)

    def forget_later_stages(self) -> None:
        """When a stage takes a step, those that built on it must be learned again."""
        for name in self.states.keys() - {MAIN, *self._reached}:
            del self.states[name]
            self.carried.pop(name, None)
