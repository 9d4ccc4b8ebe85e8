"""Between some rows of a log and the standardised paths that the autoregression describes."""

from functools import cached_property

import torch
from torch import Tensor, nn

from abpkit.columns.ordering.timeline import Timeline
from abpkit.core.autoregression.model import Paths
from abpkit.data.measurements import Measurements
from abpkit.kinds.timeseries.curves import Curve
from abpkit.kinds.timeseries.grid import Grid
from abpkit.kinds.timeseries.guessing import first_guess
from abpkit.kinds.timeseries.state import State
from abpkit.kinds.timeseries.totals import Total
from abpkit.signals.interpolation import linear_in_time

ROWS_AT_ONCE = 2**14
FEWEST_FOR_A_CURVE = 16  # Readings.


class Standardisation(nn.Module):
    """The centre and the unit of each feature at each station, and the season's `period` or 0."""

    centres: Tensor
    units: Tensor
    period: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centres", torch.empty(0))
        self.register_buffer("units", torch.empty(0))
        self.register_buffer("period", torch.zeros((), dtype=torch.long))

    def fit(self, values: Tensor, seen: Tensor, n_stations: int) -> None:
        """A station that never has a feature takes the mean over those that do."""
        counts = seen.sum(0).clamp(min=1)
        has_any = seen.any(0).view(-1, n_stations)

        def completed(moments: Tensor) -> Tensor:
            moments = moments.view(-1, n_stations)
            mean = moments.sum(1, keepdim=True) / has_any.sum(1, keepdim=True).clamp(min=1)
            return moments.where(has_any, mean).flatten()

        self.centres = completed(values.sum(0) / counts)
        deviations = completed((((values - self.centres) * seen).square().sum(0) / counts).sqrt())
        self.units = deviations.where(deviations > 1e-6, 1)


class Layout:
    """The `known` rows on their grid. values, seen: [steps, features], with rates for totals.

    typical: the belief about an unknown row.
    """

    def __init__(
        self,
        known: Measurements,
        timeline: Timeline,
        state: State,
        scaling: Standardisation,
        typical: Tensor,
    ) -> None:
        assert known.acquisition is not None
        self.known = known
        self.state = state
        self.scaling = scaling
        self.typical = typical
        self.grid = grid = Grid(known.acquisition, timeline)
        self.values, self.seen = grid.lay_out(*state.encode(known))
        self.columns = state.owners.repeat_interleave(grid.n_stations)  # That of each feature.
        self.totals = {}
        for feature in state.likelihood.is_total[self.columns].nonzero()[:, 0].tolist():
            own = self.values[:, feature].clone(), self.seen[:, feature].clone()
            total = self.totals[feature] = Total(*own, grid.ages, grid.waits, int(scaling.period))
            self.values[:, feature], self.seen[:, feature] = total.rates()

    def paths(self) -> Paths:
        values = (self.values - self.scaling.centres).div_(self.scaling.units).mul_(self.seen)
        return self.grid.paths(values, self.seen)

    def guess(self) -> Paths:
        """The paths, with a first guess in their gaps."""
        return first_guess(self.paths(), self.grid.times, self.grid.n_stations)

    def straight_lines(self) -> Tensor:
        """The paths that are straight in time across each gap."""
        lines = linear_in_time(self.paths().values, self.seen, self.grid.times, self.grid.ages)
        return self.with_even_rates(lines)

    @cached_property
    def curves(self) -> dict[int, Curve]:
        """In an uneven log, that of each measured number, at the rows that lack it."""
        grid = self.grid
        if not grid.is_uneven:
            return {}
        has_a_row = torch.zeros_like(grid.ages, dtype=torch.bool).index_fill_(0, grid.steps, True)
        is_wanted = ~self.seen & has_a_row[:, None]
        likelihood = self.state.likelihood
        has_one = ~(likelihood.is_word | likelihood.is_total)[self.columns] & is_wanted.any(0)
        has_one &= self.seen.sum(0) >= FEWEST_FOR_A_CURVE
        values = self.paths().values
        times = grid.elapsed
        return {
            one: Curve.of(times, values[:, one], self.seen[:, one], is_wanted[:, one])
            for one in has_one.nonzero()[:, 0].tolist()
        }

    def interpolated(self) -> Tensor:
        """The straight lines, or the curves where there are such."""
        paths = self.straight_lines()
        for feature, curve in self.curves.items():
            paths[curve.wanted, feature] = curve.mean(paths[:, feature])
        return paths

    def with_even_rates(self, paths: Tensor) -> Tensor:
        """The paths, changed in place so that each total rises in a straight line."""
        paths[:, list(self.totals)] = 0
        return paths

    def states(self, paths: Tensor) -> Tensor:
        """The [rows, features] states of standardised paths."""
        return self.grid.rows(self._plain(paths))

    def _plain(self, paths: Tensor) -> Tensor:
        return self.scaling.centres.addcmul(self.scaling.units, paths)

    def rows(self, paths: Tensor) -> Tensor:
        """The rows of standardised paths. A fill keeps within the ends of old and new data."""
        known = self.known
        low, high = self.state.likelihood.ends
        low = low.minimum(known.values.where(known.observed, low).amin(0))
        high = high.maximum(known.values.where(known.observed, high).amax(0))
        plain = self._plain(paths)
        for feature, total in self.totals.items():
            plain[:, feature] = total.filled(plain[:, feature], float(low[self.columns[feature]]))
        parts = self.grid.rows(plain).split(ROWS_AT_ONCE)
        rows = torch.cat([self.state.decode(part, self.typical) for part in parts])
        return known.values.where(known.observed, rows.clamp_(low, high))
