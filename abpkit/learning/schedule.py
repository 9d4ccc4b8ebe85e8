"""Which examples each learning iteration visits, and when a stage ends."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.inference.chains import Chains
from abpkit.runtime.distributed import Group
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import derive_seed


@dataclass(frozen=True)
class Budget:
    """A stage ends with the first of these. hold: the share of it for which Z does not move."""

    epochs: int | None = None
    minutes: float | None = None
    updates: int | None = None
    hold: float = 0.0


@dataclass
class TrainingState:
    """How far a stage has come. Every random stream follows from it and the seed."""

    step: int = 0
    epochs: float = 0.0
    seconds: float = 0.0
    ended: bool = False
    calibrated_at: int | None = None  # The step of the preconditioner.
    checked_at: int = 0  # That of early stopping's last look at the withheld values.
    least_error: float | None = None
    patience: int = 0
    winds_down_at: list[int] | None = None  # The steps between which an early stop takes place.


@dataclass
class Rounds:
    """A round is so many `steps`, and counts as so many `epochs`. These visit 0, 1, 2 in turn."""

    steps: int = 1
    epochs: int = 1

    def minibatches(self, number: int) -> list[Tensor]:
        return list(torch.arange(self.steps).split(1))


class ShuffledRounds(Rounds):
    """Rounds that each visit every Z once, in a new order."""

    def __init__(self, chains: Chains, epochs: int, seed: int, group: Group) -> None:
        super().__init__(len(chains.batches()), epochs)
        self.chains = chains
        self.seed = seed
        self.group = group
        if group.size > 1:
            self.steps = self._shared_steps()

    def _shared_steps(self) -> int:
        """The steps of a round. All processes share each minibatch, so no schedule changes."""
        n_rows = len(self.chains.latents)
        size = self.chains.dynamics.batch_size
        steps = math.ceil(sum(self.group.all_gather(n_rows)) / size)
        if self.group.max(n_rows < steps):
            raise AbpError(
                f"--batch-size: {size} is too few for {self.group.size} processes to share. "
                f"Give {2 * self.group.size} or more, or start fewer."
            )
        return steps

    def minibatches(self, number: int) -> list[Tensor]:
        rng = self.group.stream(self.seed, "order", number)
        order = torch.randperm(len(self.chains.latents), generator=rng)
        if self.group.size > 1:
            return list(order.tensor_split(self.steps))
        return self.chains.batches(order)


@dataclass
class Schedule:
    """The iterations of one stage. Its clock runs from when it is made.

    name: the stage's, in checkpoints and in reports of progress. activity: as they call it.
    """

    name: str
    budget: Budget
    state: TrainingState
    seed: int
    group: Group
    rounds: Rounds = field(default_factory=Rounds)
    activity: str = "training"

    def __post_init__(self) -> None:
        self._started = time.perf_counter() - self.state.seconds

    def __iter__(self) -> Iterator[Visit]:
        state = self.state
        while self.done < 1:
            number, visited = divmod(state.step, self.rounds.steps)
            for rows in self.rounds.minibatches(number)[visited:]:
                seed = derive_seed(self.seed, state.step)
                yield Visit(state.step, rows, seed, self.done, self.holds)
                if self.done >= 1:
                    break

    def advance(self) -> None:
        state = self.state
        state.step += 1
        state.epochs = state.step * self.rounds.epochs / self.rounds.steps
        state.seconds = self.group.max(time.perf_counter() - self._started)
        state.ended = self.done >= 1

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self._started += time.perf_counter() - began

    def has_time_to_prepare(self) -> bool:
        """Gathering what to learn from may take half of the stage's time."""
        return time.perf_counter() - self._started < 30 * (self.budget.minutes or math.inf)

    @property
    def holds(self) -> bool:
        """Whether Z is still held where it started, for W to catch up."""
        return self.done < self.budget.hold

    @property
    def done(self) -> float:
        """The share of the budget that is spent."""
        budget = self.budget
        state = self.state
        first, last = state.winds_down_at or (0, 0)
        return max(
            (1 + (state.step - first) / (last - first)) / 2 if last > first else 0,
            state.epochs / (budget.epochs or math.inf),
            state.step / (budget.updates or math.inf),
            state.seconds / 60 / (budget.minutes or math.inf),
        )
