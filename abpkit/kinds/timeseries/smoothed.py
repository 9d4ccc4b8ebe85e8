"""The posterior of a log's paths, and calibrated draws from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.core.autoregression.inference import GapPosterior
from abpkit.kinds.timeseries import sparse, spreads
from abpkit.kinds.timeseries.layout import Layout
from abpkit.kinds.timeseries.levels import Level
from abpkit.runtime.seeds import stream
from abpkit.validation.calibration import Calibration

DRAW_ITERATIONS = 24  # Of conjugate gradients, at most.


@dataclass(frozen=True)
class Smoothed:
    """mean: [steps, features], standardised. posteriors: one for each block of features."""

    layout: Layout
    mean: Tensor
    posteriors: Sequence[GapPosterior]
    levels: Sequence[Level]

    def _deviation(self, rng: torch.Generator) -> Tensor:
        """A draw less the mean. The autoregression's are too small where waits are uneven."""
        deviation = torch.empty_like(self.mean)
        for posterior in self.posteriors:
            features = posterior.innovations.process.features
            deviation[:, features] = posterior.deviation(rng, DRAW_ITERATIONS)
        for feature, curve in self.layout.curves.items():
            deviation[curve.wanted, feature] = curve.deviation(rng).to(deviation)
        return deviation

    def draws(self, calibration: Calibration, seed: int, count: int) -> Iterator[Tensor]:
        """So many completions of the rows."""
        layout = self.layout
        sorts, _ = spreads.sorts_of_gap(layout.seen)
        relative = self.mean.new_tensor(calibration.relative_spreads or [1.0] * len(spreads.SORTS))
        by_column = calibration.spreads(layout.known.values.shape[1]).to(relative.device)
        by_feature = by_column[layout.columns]
        scales = by_feature * relative[sorts]
        is_smoothed = sorts != spreads.SHORT
        is_smoothed[:, list(layout.curves)] = False  # A curve has no values between its rows.
        sparse_features = [x for x in sparse.sparse_features(layout.seen) if x not in layout.curves]
        for index in range(count):
            rng = stream(seed, "draw", index)
            deviation = spreads.widened(self._deviation(rng), scales, is_smoothed)
            for level in self.levels:
                level.correct_deviation(deviation, rng)
            for feature in sparse_features:
                own = self.mean[:, feature], layout.seen[:, feature], layout.grid.ages
                drawn = sparse.sparse_deviation(*own, rng).to(deviation)
                deviation[:, feature] = by_feature[feature] * drawn
            yield layout.rows(self.mean + deviation)
