"""Algorithm 1 of the paper. Whatever has weights is learned by this loop."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Inferred = TypeVar("Inferred")


@dataclass(frozen=True)
class Visit:
    """One learning iteration.

    Attributes:
        step: The number t of iterations before it.
        rows: The examples of its minibatch.
        seed: A seed for its random draws.
        done: The share of the training that came before it.
        holds: Z is to stay as it is, so that only W moves.

    Examples:
        >>> Visit(step=0, rows=torch.arange(3)).holds
        False
    """

    step: int
    rows: Tensor
    seed: int = 0
    done: float = 0.0
    holds: bool = False


def visits(
    epochs: int,
    n_examples: int = 1,
    batch_size: int | None = None,
    rng: torch.Generator | None = None,
) -> Iterator[Visit]:
    """The iterations of so many passes over the examples. Given `rng`, each pass is shuffled.

    Examples:
        >>> [visit.rows.tolist() for visit in visits(2, n_examples=3, batch_size=2)]
        [[0, 1], [2], [0, 1], [2]]
    """
    size = batch_size or n_examples
    n_batches = math.ceil(n_examples / size)
    for epoch in range(epochs):
        order = torch.randperm(n_examples, generator=rng) if rng else torch.arange(n_examples)
        for step, rows in enumerate(order.split(size), start=epoch * n_batches):
            seed = int(torch.randint(2**63 - 1, (), generator=rng)) if rng else step
            yield Visit(step, rows, seed, done=step / (epochs * n_batches))


@dataclass(frozen=True)
class Energy:
    """What a step lowers, summed over `count` values. The `total` may still be on the device.

    Examples:
        >>> energy = Energy(torch.tensor(6.0), count=3)
        >>> float(energy.total / energy.count)
        2.0
    """

    total: Tensor
    count: float


class Steps(Generic[Inferred]):
    """The two steps that alternate. Each may follow a gradient, or have a closed form.

    Examples:
        >>> class Mean(Steps):  # EM for the mean of values that have a gap.
        ...     y, mean = torch.tensor([1.0, torch.nan, 3.0]), 0.0
        ...     def infer(self, visit):
        ...         return self.y.nan_to_num(self.mean)
        ...     def learn(self, visit, inferred):
        ...         self.mean = float(inferred.mean())
        ...         return Energy(inferred.var(), 1)
        >>> steps = Mean()
        >>> Trainer(steps, visits(epochs=20)).finish()
        >>> round(steps.mean, 4)
        2.0
    """

    def infer(self, visit: Visit) -> Inferred:
        """The inferential step finds Z, given Y and W."""
        raise NotImplementedError

    def learn(self, visit: Visit, inferred: Inferred) -> Energy:
        """The learning step updates W, given Y and Z."""
        raise NotImplementedError

    def settle(self, last: bool) -> None:
        """Make the weights ready to be saved and used as they stand."""

    def carried(self) -> dict[str, Tensor]:
        """The tensors that resuming needs besides the model, such as an optimiser's moments."""
        return {}


@dataclass(frozen=True)
class Trainer:
    """Alternating back-propagation: infer, then learn, for each iteration of a schedule.

    Examples:
        >>> class Count(Steps):
        ...     def infer(self, visit):
        ...         return visit.rows
        ...     def learn(self, visit, inferred):
        ...         return Energy(inferred.sum(), len(inferred))
        >>> [energy.count for energy in Trainer(Count(), visits(1, 5, batch_size=2)).run()]
        [2, 2, 1]
    """

    steps: Steps[Any]
    schedule: Iterable[Visit]

    def run(self) -> Iterator[Energy]:
        """Repeat until t = T, and give the energy of each iteration as it ends."""
        for visit in self.schedule:
            yield self.step(visit)

    def step(self, visit: Visit) -> Energy:
        """Take one iteration."""
        inferred = self.steps.infer(visit)
        return self.steps.learn(visit, inferred)

    def settle(self, last: bool) -> None:
        """Make the weights ready to be saved and used as they stand."""
        self.steps.settle(last)

    def finish(self) -> None:
        """Take every iteration, and settle the weights."""
        for _ in self.run():
            pass
        self.settle(last=True)
