"""How errors are measured, and the withheld values that they are measured on."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.observation import Observation
from abpkit.runtime.distributed import ALONE, Group
from abpkit.validation.lead import gap_numbers
from abpkit.validation.likeness import Likeness

FEWEST_VALUES = 100  # A choice made on fewer would be mostly chance.

Option = TypeVar("Option")
Difference = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Variable:
    """A column of a table or a variable of maps, which has scores of its own.

    channels: those that are scored. tied: any others that a fill of it needs.
    difference: of two batches of signals in the variable's own `unit`, at those channels.
    """

    name: str
    channels: Sequence[int]
    difference: Difference
    unit: str = ""
    tied: Sequence[int] = ()


def touching_values(held: Measurements) -> Tensor:
    return gap_numbers(held.observed)


@dataclass(frozen=True)
class Metric:
    """An error is `difference(estimate, truth) / unit`.

    unit, centre: of a signal's values. They broadcast over a batch of signals.
    reported_unit: what an error of 1 is in the data's own units.
    bounded: the signals lie on [0, 1]. Otherwise a PSNR's peak is the range of the data.
    gaps: gives each withheld value a number that it shares with the rest of its gap.
    """

    observation: Observation
    unit: Tensor | float = 1.0
    centre: Tensor | float = 0.0
    reported_unit: float = 1.0
    bounded: bool = False
    difference: Difference = torch.sub
    group: Group = ALONE
    variables: Sequence[Variable] = ()
    gaps: Callable[[Measurements], Tensor] = touching_values

    @property
    def measured_unit(self) -> Tensor | float:
        return self.unit if self.observation.sensor.direct else 1.0

    def misfit(self, signals: Tensor, known: Measurements) -> Tensor:
        """Shaped like the measurements: how far those of some signals are from them."""
        measured = self.observation.sense(signals, known)
        return self.difference(measured, known.values) / self.measured_unit


class ByChannel:
    """The places of some values, by their channels. A wide table is too slow to search for each."""

    def __init__(self, channels: Tensor) -> None:
        self._places = channels.argsort(stable=True).split(channels.bincount().tolist())

    def of(self, channels: Sequence[int]) -> Tensor:
        own = [self._places[x] for x in channels if x < len(self._places)]
        return torch.cat(own).sort().values if own else torch.empty(0, dtype=torch.long)


@dataclass(frozen=True)
class Judge:
    """For some `rows` of the data. known: what training sees of them. held: what it does not."""

    metric: Metric
    rows: Tensor
    known: Measurements
    held: Measurements
    likeness: Likeness | None = None

    @cached_property
    def gaps(self) -> Tensor:
        """[withheld values]: the number of each one's gap, on the CPU."""
        return self.metric.gaps(self.held).cpu()[self.held.observed.cpu()].long()

    @cached_property
    def channels(self) -> Tensor:
        """[withheld values]: the channel of each, on the CPU."""
        return self.held.observed.cpu().nonzero()[:, 1]

    @cached_property
    def by_channel(self) -> ByChannel:
        return ByChannel(self.channels)

    @cached_property
    def weights(self) -> Tensor:
        """[withheld values]: how many real gaps each stands for, scaled to a mean of 1."""
        is_withheld = self.held.observed
        if self.likeness is None:
            return self.held.values.new_ones(()).expand(int(is_withheld.sum()))
        weights = self.likeness.weights.to(is_withheld.device)[is_withheld]
        return weights / weights.mean()

    @property
    def has_enough(self) -> bool:
        return bool(self.metric.group.sum(self.held.observed.sum()) >= FEWEST_VALUES)

    def thinned(self, n_examples: int, n_values: int) -> Self:
        """Evenly spaced examples, which keep about so many examples and withheld values or more."""
        counts = self.held.observed.flatten(1).sum(1).cpu()
        if not counts.any():
            return self
        # Where every other example lacks withheld values, a stride could land on those alone.
        judged = counts.nonzero()[:, 0]
        stride = min(len(judged) // n_examples, int(counts.sum()) // n_values)
        some = judged[:: max(stride, 1)]
        return type(self)(self.metric, self.rows[some], self.known[some], self.held[some])

    def errors(self, signals: Tensor) -> Tensor:
        """[withheld values]: those of this process."""
        return self.metric.misfit(signals, self.held)[self.held.observed]

    def total_error(self, signals: Tensor) -> float:
        return float(self.metric.group.sum((self.weights * self.errors(signals).abs()).sum()))

    def loss(self, signals: Tensor) -> float:
        """It rises with both the mean absolute error and the root mean square error."""
        errors = self.errors(signals).double()
        sums = torch.stack([(self.weights * x).sum() for x in (errors.abs(), errors.square())])
        absolute, square = self.metric.group.sum(sums).tolist()
        return float(absolute * math.sqrt(square))

    def best(
        self, candidates: Iterable[tuple[Option, Tensor]], patience: int = 1, margin: float = 0.0
    ) -> tuple[Option, Tensor]:
        """Of ordered options with their signals, the best before so many in a row are worse.

        margin: the share by which an option must lower the loss to count as better.
        """
        remaining = iter(candidates)
        best = next(remaining)
        least = self.loss(best[1])
        n_worse = 0
        for candidate in remaining:
            loss = self.loss(candidate[1])
            if loss <= (1 - margin) * least:
                best = candidate
                least = loss
                n_worse = 0
                continue
            n_worse += 1
            if n_worse == patience:
                break
        return best
