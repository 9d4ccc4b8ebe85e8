"""Algorithm 1 of the paper. Whatever has weights is learned here, one stage at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from abpkit.learning.extras import Extra
from abpkit.learning.schedule import Schedule, Visit

Inferred = TypeVar("Inferred")


@dataclass(frozen=True)
class Energy:
    """What a step lowers, summed over `count` values. `total` may still be on the device."""

    total: Tensor
    count: float


class Steps(Generic[Inferred]):
    """The two steps that alternate. Each may follow a gradient, or have a closed form."""

    def infer(self, visit: Visit) -> Inferred:
        """The inferential step: Z, given Y and W."""
        raise NotImplementedError

    def learn(self, visit: Visit, inferred: Inferred) -> Energy:
        """The learning step: W, given Y and Z."""
        raise NotImplementedError

    def settle(self, last: bool) -> None:
        """Make the weights ready to be saved and used as they stand."""

    def carried(self) -> dict[str, Tensor]:
        """What resuming needs besides the model, such as an optimiser's moments."""
        return {}


@dataclass(frozen=True)
class Trainer:
    """One stage of alternating back-propagation.

    schedule: the learning iterations, up to T. extras: what is done between them.
    """

    steps: Steps[Any]
    schedule: Schedule
    extras: Sequence[Extra] = ()

    def run(self) -> Iterator[Energy]:
        """Repeat until t = T. Between iterations, the model is fit to save and resume."""
        for visit in self.schedule:
            for extra in self.extras:
                extra.before(visit)
            energy = self.step(visit)
            self.schedule.advance()  # t ← t + 1
            yield energy

    def step(self, visit: Visit) -> Energy:
        inferred = self.steps.infer(visit)
        return self.steps.learn(visit, inferred)

    def settle(self, last: bool) -> None:
        for extra in self.extras:
            extra.settle(last)
        self.steps.settle(last)
