"""Which examples each learning iteration visits, and when training ends."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.inference.chains import Chains
from abpkit.inference.samplers import Held, Sampler
from abpkit.runtime.distributed import Group
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import derive_seed


@dataclass(frozen=True)
class Budget:
    """Training ends with the first of these. hold: the share of it for which Z does not move."""

    epochs: int | None = None
    minutes: float | None = None
    updates: int | None = None
    hold: float = 0.0


@dataclass
class TrainingState:
    """How far training has come. Every random stream follows from it and the seed."""

    step: int = 0
    epochs: float = 0.0
    seconds: float = 0.0
    calibrated_at: int | None = None  # The step of the preconditioner.
    checked_at: int = 0  # That of early stopping's last look at the held-back values.
    least_error: float | None = None
    patience: int = 0
    winds_down_at: list[int] | None = None  # The steps between which an early stop takes place.


@dataclass(frozen=True)
class Visit:
    """One iteration. done: the share of the budget before it. sampler: one to use instead."""

    step: int
    rows: Tensor
    seed: int
    done: float
    sampler: type[Sampler] | None = None

    @property
    def moves_latents(self) -> bool:
        return self.sampler is not Held


@dataclass
class Schedule:
    """Rounds, each of which visits every Z once in a new order."""

    chains: Chains
    budget: Budget
    state: TrainingState
    epochs_a_round: int
    seed: int
    group: Group

    def __post_init__(self) -> None:
        self._started, self._steps_a_round = 0.0, len(self.chains.batches())
        if self.group.size > 1:
            # Every process gives a part of each minibatch, so their number changes no schedule.
            rows, size = len(self.chains.latents), self.chains.dynamics.batch_size
            self._steps_a_round = math.ceil(sum(self.group.all_gather(rows)) / size)
            if self.group.max(rows < self._steps_a_round):
                raise AbpError(
                    f"--batch-size: {size} is too few for {self.group.size} processes to share. "
                    f"Give {2 * self.group.size} or more, or start fewer."
                )

    def __iter__(self) -> Iterator[Visit]:
        state, self._started = self.state, time.perf_counter() - self.state.seconds
        while self.done < 1:
            rounds, visited = divmod(state.step, self._steps_a_round)
            for rows in self._minibatches(rounds)[visited:]:
                seed = derive_seed(self.seed, state.step)
                yield Visit(state.step, rows, seed, self.done, Held if self.holds else None)
                if self.done >= 1:
                    break

    def _minibatches(self, rounds: int) -> list[Tensor]:
        rng = self.group.stream(self.seed, "order", rounds)
        order = torch.randperm(len(self.chains.latents), generator=rng)
        if self.group.size > 1:
            return list(order.tensor_split(self._steps_a_round))
        return self.chains.batches(order)

    def advance(self) -> None:
        state = self.state
        state.step += 1
        state.epochs = state.step * self.epochs_a_round / self._steps_a_round
        state.seconds = self.group.max(time.perf_counter() - self._started)

    @property
    def holds(self) -> bool:
        """Whether Z is still held where it started, for W to catch up."""
        return self.done < self.budget.hold

    @property
    def done(self) -> float:
        """The share of the budget that is spent."""
        budget, state = self.budget, self.state
        first, last = state.winds_down_at or (0, 0)
        return max(
            (1 + (state.step - first) / (last - first)) / 2 if last > first else 0,
            state.epochs / (budget.epochs or math.inf),
            state.step / (budget.updates or math.inf),
            state.seconds / 60 / (budget.minutes or math.inf),
        )
