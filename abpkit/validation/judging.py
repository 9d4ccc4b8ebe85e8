"""How errors are measured, and the withheld values that they are measured on."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.observation import Observation
from abpkit.runtime.distributed import ALONE, Group

FEWEST_VALUES = 100  # A choice made on fewer would be mostly chance.

Option = TypeVar("Option")
Difference = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Metric:
    """An error is `difference(estimate, truth) / unit`.

    unit, centre: of a signal's values. They broadcast over a batch of signals.
    reported_unit: what an error of 1 is in the data's own units.
    bounded: the signals lie on [0, 1]. Otherwise a PSNR's peak is the range of the data.
    """

    observation: Observation
    unit: Tensor | float = 1.0
    centre: Tensor | float = 0.0
    reported_unit: float = 1.0
    bounded: bool = False
    difference: Difference = torch.sub
    group: Group = ALONE

    @property
    def measured_unit(self) -> Tensor | float:
        return self.unit if self.observation.sensor.direct else 1.0

    def misfit(self, signals: Tensor, known: Measurements) -> Tensor:
        """Shaped like the measurements: how far those of some signals are from them."""
        measured = self.observation.sense(signals, known)
        return self.difference(measured, known.values) / self.measured_unit


@dataclass(frozen=True)
class Judge:
    """For some `rows` of the data. known: what training sees of them. held: what it does not."""

    metric: Metric
    rows: Tensor
    known: Measurements
    held: Measurements

    @property
    def has_enough(self) -> bool:
        return bool(self.metric.group.sum(self.held.observed.sum()) >= FEWEST_VALUES)

    def thinned(self, n_examples: int, n_values: int) -> Self:
        """Evenly spaced examples, which keep about so many examples and withheld values or more."""
        stride = min(len(self.rows) // n_examples, int(self.held.observed.sum()) // n_values)
        some = slice(None, None, max(stride, 1))
        return replace(self, rows=self.rows[some], known=self.known[some], held=self.held[some])

    def errors(self, signals: Tensor) -> Tensor:
        """[withheld values]: those of this process."""
        return self.metric.misfit(signals, self.held)[self.held.observed]

    def total_error(self, signals: Tensor) -> float:
        return float(self.metric.group.sum(self.errors(signals).abs().sum()))

    def loss(self, signals: Tensor) -> float:
        """It rises with both the mean absolute error and the root mean square error."""
        errors = self.errors(signals).double()
        sums = torch.stack([errors.abs().sum(), errors.square().sum()])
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
