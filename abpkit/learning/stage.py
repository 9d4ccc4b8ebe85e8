"""A stage of a run: the core's loop, on a schedule that can be saved and resumed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from abpkit.core.loop import Energy, Trainer, Visit
from abpkit.learning.extras import Extra
from abpkit.learning.schedule import Schedule


@dataclass(frozen=True)
class Stage(Trainer):
    """The `extras` are done between iterations. After each, the model is fit to save and resume.

    `diagnose` gives the statistics of any Markov chains, by name.
    """

    schedule: Schedule
    extras: Sequence[Extra] = ()
    diagnose: Callable[[], dict[str, float]] = dict

    def step(self, visit: Visit) -> Energy:
        for extra in self.extras:
            extra.before(visit)
        energy = super().step(visit)
        self.schedule.advance()  # t ← t + 1
        return energy

    def settle(self, last: bool) -> None:
        for extra in self.extras:
            extra.settle(last)
        super().settle(last)
