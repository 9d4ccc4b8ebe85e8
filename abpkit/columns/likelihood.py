"""A likelihood for each column of a table."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.columns.column import ONE_HOT, WORDS, Column
from abpkit.data.measurements import Measurements
from abpkit.model.likelihood import Likelihood
from abpkit.plan.quantities import TOTAL
from abpkit_kernels.mixed import LEAST_SCALE

FINEST = 1e-3  # The half-width that stands for a real number, in standard deviations.
LOGISTIC_DEVIATION = torch.pi / 3**0.5
# Gauss and Hermite's three points, for half of the variance. A skewed column's fill then lies
# between its mean, which has the least squared error, and its median, which has in logarithms.
_POINTS, _SHARES = (-(1.5**0.5), 0.0, 1.5**0.5), (1 / 6, 2 / 3, 1 / 6)
_ALL = slice(None)


def _censored(columns: list[Column]) -> Tensor:
    rows: list[tuple[float, ...]] = []
    for index, column in enumerate(columns):
        if column.limits:
            limits, sides = np.array(column.limits).T
            stand_ins = column.encode(column.standing_for(limits, sides))
            rows += zip([index] * len(sides), stand_ins, column.encode(limits), sides, strict=True)
    return torch.tensor(rows, dtype=torch.float32).view(-1, 4)


class MixedLikelihood(Likelihood):
    """A likelihood in which f gives each column a location and a scale, and each level a logit.

    A belief about a row is its expected numbers, in standard deviations, and then each level's
    probability. Unlike rows, beliefs can be averaged.
    """

    logits = 1
    bounds: Tensor
    starts: Tensor
    owners: Tensor
    is_word: Tensor
    is_heaped: Tensor
    is_one_hot: Tensor
    is_total: Tensor
    censored: (
        Tensor  # [limits, 4]: a column, the value that stands for a limit, that limit, its side.
    )
    ends: Tensor  # [2, columns]: the least and the greatest value.
    curves: Tensor  # [2, columns]: a logarithm x stands for exp(curves[0] · x + curves[1]).

    def __init__(self, columns: list[Column]) -> None:
        super().__init__()
        counts = torch.tensor([len(x.levels) * (x.kind in WORDS) for x in columns])
        ends = torch.tensor([x.encode(np.array(x.ends)).tolist() for x in columns]).T
        steps = torch.tensor(
            [
                min((b - a for a, b in itertools.pairwise(x.values)), default=x.step) / x.deviation
                for x in columns
            ]
        )
        open_ended = torch.tensor(
            [[bool(x.values) or x.kind == "heaped", bool(x.values)] for x in columns]
        ).T
        limits = (ends + torch.tensor([[1e-4], [-1e-4]])).where(
            open_ended, torch.tensor([[-1e30], [1e30]])
        )
        curves = torch.tensor(
            [
                [0.0, 0.0] if x.shift is None else [x.scale, x.centre - math.log(x.deviation)]
                for x in columns
            ]
        )
        buffers = {
            "bounds": torch.cat([(steps / 2).clamp(FINEST, 1)[None], limits]),
            "starts": functional.pad(counts.cumsum(0), (1, 0)),
            "owners": torch.arange(len(columns)).repeat_interleave(counts),
            "is_word": counts > 0,
            "is_heaped": torch.tensor([x.kind == "heaped" for x in columns]),
            "is_one_hot": torch.tensor([x.kind == ONE_HOT for x in columns]),
            "is_total": torch.tensor([x.kind == TOTAL for x in columns]),
            "censored": _censored(columns),
            "ends": ends,
            "curves": curves.T,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self.counts: list[int] = counts.tolist()
        self._outputs = 2 * len(columns) + sum(self.counts)

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        return self.energy_and_gradient(prediction, measurements)[0]

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        tables = self.bounds, self.starts, self.owners, max(self.counts)
        return self.kernels.mixed_energy(
            prediction.detach(), measurements.values, measurements.mask, *tables
        )

    def plain(self, values: Tensor, columns: Tensor | slice = _ALL) -> Tensor:
        """The values in standard deviations, with any logarithms undone.

        columns: that of each place along their last axis.
        """
        slope, offset = self.curves[:, columns]
        return (slope * values + offset).exp().where(slope > 0, values)

    def difference(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """The difference of two rows in standard deviations. A wrong word counts as one."""
        numbers = self.plain(estimate) - self.plain(truth)
        return (estimate.round() != truth).float().where(self.is_word, numbers)

    def expected(
        self, location: Tensor, deviation: Tensor, columns: Tensor | slice = _ALL
    ) -> Tensor:
        """The plain numbers to expect of values that have such means and standard deviations."""
        ends = self.ends[:, columns]
        points = (self.plain((location + x * deviation).clamp(*ends), columns) for x in _POINTS)
        return torch.stack([share * x for share, x in zip(_SHARES, points, strict=True)]).sum(0)

    def normalised(self, weights: Tensor) -> Tensor:
        """The chances of all levels, scaled so that those of each column add up to 1."""
        totals = weights.new_zeros(len(weights), len(self.counts)).index_add_(
            1, self.owners, weights
        )
        return weights / totals[:, self.owners]

    def _parts(self, prediction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        location, raw, logits = prediction.tensor_split([len(self.counts), 2 * len(self.counts)], 1)
        return (
            location,
            functional.softplus(raw) + LEAST_SCALE,
            self.normalised(logits.clamp(-30, 30).exp()),
        )

    def belief(self, prediction: Tensor) -> Tensor:
        location, scale, chances = self._parts(prediction)
        return torch.cat([self.expected(location, LOGISTIC_DEVIATION * scale), chances], 1)

    def with_words(self, rows: Tensor, merits: Tensor) -> Tensor:
        """The rows, with the level of most merit in each column of words."""
        rows = rows.clone()
        for column, own in enumerate(merits.split(self.counts, 1)):
            if own.shape[1]:
                rows[:, column] = own.argmax(1)
        return rows

    def best(self, belief: Tensor) -> Tensor:
        """The row that a belief speaks for."""
        slope, offset = self.curves
        numbers, chances = belief.tensor_split([len(self.counts)], 1)
        return self.with_words(
            ((numbers.log() - offset) / slope).where(slope > 0, numbers), chances
        )

    def mean(self, prediction: Tensor) -> Tensor:
        return self.best(self.belief(prediction))

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        location, scale, chances = self._parts(prediction)
        noise, races = (
            torch.rand(x.shape, generator=rng).to(x.device) for x in (location, chances)
        )
        rows = (location + scale * noise.logit(1e-6)).clamp(*self.ends)
        return self.with_words(rows, chances / -races.log())
