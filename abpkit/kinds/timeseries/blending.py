"""How far a fill moves from the straight line towards the model's, by column and by sort of gap.

A weight is the least-squares one on withheld values, w = Σ d e / Σ d², where d is the model's fill
and e the truth, each less the line. What chance could explain of 1 - w is dropped.
Where waits are uneven, a curve in real time stands for the line, and it is the model that has to
prove itself, except where other columns are read throughout a gap. So it has for a series that is
read only now and then, as it never sees that one's shocks.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.kinds.timeseries.layout import Layout
from abpkit.kinds.timeseries.levels import SHORTEST_AT_AN_END
from abpkit.kinds.timeseries.sparse import sparse_features
from abpkit.kinds.timeseries.spreads import RUN, SORTS, sorts_of_gap
from abpkit.signals.interpolation import GapEnds
from abpkit.validation.judging import Judge

BEYOND_CHANCE = 1.0  # In standard errors.
TELLING_GAPS = 2  # With so many withheld, a weight has half the say.
FOLDS = 5


@dataclass(frozen=True)
class Blend:
    """The model's paths and the straight lines, with the sort and the length of each gap.

    Each is [steps, features]. Beyond a series' ends there is no line, so it is the model's path.
    A curve reaches a few steps further.
    """

    layout: Layout
    paths: Tensor
    lines: Tensor
    sorts: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, layout: Layout, paths: Tensor) -> Self:
        sorts, lengths = sorts_of_gap(layout.seen)
        has_line = layout.grid.between_readings(layout.seen)
        has_line &= ~layout.state.likelihood.is_word[layout.columns]
        curved = list(layout.curves)
        has_line[:, curved] |= lengths[:, curved] < SHORTEST_AT_AN_END
        return cls(layout, paths, layout.interpolated().where(has_line, paths), sorts, lengths)

    def at(self, weights: Tensor) -> Tensor:
        """The paths under some [columns, sorts] weights."""
        return self.lines.lerp(self.paths, weights.to(self.paths)[self.layout.columns, self.sorts])

    def chosen_by(self, judge: Judge) -> tuple[Tensor, Tensor]:
        """The weights that withheld values choose, and paths in which no gap chose its own."""
        layout = self.layout
        gaps = GapEnds.of(layout.seen)
        folds = torch.zeros_like(self.sorts)
        folds[gaps.steps, gaps.columns] = (gaps.before.unique(return_inverse=True)[1] % FOLDS).int()
        sorts, lengths, own_folds = map(self._by_column, (self.sorts, self.lengths, folds))
        lines = layout.rows(self.lines)
        difference = layout.state.likelihood.difference
        is_withheld = judge.held.observed & ~layout.state.likelihood.is_word
        moves = difference(layout.rows(self.paths), lines).where(is_withheld, 0)
        misses = difference(judge.held.values, lines).where(is_withheld, 0)
        shares = is_withheld / lengths.clamp(min=1)
        usual = self._usual_weights()
        paths = self.paths
        for fold in range(FOLDS):
            weights = _weights(moves, misses, sorts, shares * (own_folds != fold), usual)
            paths = self.at(weights).where(folds == fold, paths)
        return _weights(moves, misses, sorts, shares, usual), paths

    def _usual_weights(self) -> Tensor:
        """[columns, sorts]: those that stand until withheld values tell otherwise."""
        layout = self.layout
        weights = self.paths.new_ones(layout.known.values.shape[1], len(SORTS))
        weights[layout.columns[list(layout.curves)]] = 0
        weights[:, RUN] = 1
        weights[layout.columns[sparse_features(layout.seen)]] = 0
        return weights

    def _by_column(self, values: Tensor) -> Tensor:
        """[rows, columns]: those of the feature that is each column's number."""
        numbers = self.layout.grid.rows(values).float()
        return self.layout.state.features.numbers(numbers)


def _weights(moves: Tensor, misses: Tensor, sorts: Tensor, counts: Tensor, usual: Tensor) -> Tensor:
    """[columns, sorts], from d, e, the sorts, and each value's share of its gap or else 0.

    Each of those is [rows, columns].
    """
    is_own = torch.stack([(sorts == sort) & (counts > 0) for sort in SORTS], 2)
    moves = moves[..., None] * is_own
    squares = moves.square().sum(0)
    own = ((moves * misses[..., None]).sum(0) / squares).nan_to_num(1.0)
    # The values of a gap err together, so each counts its gap's length in the variance.
    residuals = moves * (misses[..., None] - own * moves)
    variances = (residuals.square() / counts.where(counts > 0, 1)[..., None]).sum(0) / squares**2
    change = own - usual
    trust = (1 - BEYOND_CHANCE**2 * variances / change.square()).nan_to_num(0, 0, 0).clamp(min=0)
    n_gaps = (counts[..., None] * (moves != 0)).sum(0)
    return (usual + trust * change * n_gaps / (n_gaps + TELLING_GAPS)).clamp(0, 1)
