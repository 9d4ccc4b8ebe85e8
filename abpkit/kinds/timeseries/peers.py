"""Gaps in a log: how to imitate them, and the usual ways to fill them."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.autoregression.model import Paths
from abpkit.data.store import Store
from abpkit.kinds.timeseries.grid import Grid
from abpkit.kinds.timeseries.timeline import Timeline
from abpkit.signals.interpolation import GapEnds, linear_in_time, moving_sum
from abpkit.validation.withholding import SHARE_OF_AN_EXAMPLE, Withheld

LINEAR = "linear interpolation"
SEASONAL = "seasonal interpolation"
CYCLES = (1, 2, 4, 8, 16, 64)  # On either side of a gap, over which its season may be averaged.
MOST_SHIFTS = 40
LONGEST_SHARE = 0.02  # Of the steps. A longer gap is cut, or it would be all that is withheld.


def like_its_gaps(store: Store, share: float, rng: torch.Generator, timeline: Timeline) -> Withheld:
    """Whole gaps of the log, moved to other times. Those that begin together move together."""
    known = store.on_host(slice(None))
    assert known.acquisition is not None
    grid = Grid(known.acquisition, timeline)
    _, seen = grid.lay_out(known.values, known.observed)
    _, has_gap = grid.lay_out(known.values, ~known.observed)
    gaps = GapEnds.of(seen)
    is_kept = has_gap[gaps.steps, gaps.columns]
    is_kept &= gaps.steps - gaps.before <= max(LONGEST_SHARE * grid.n_steps, 3)
    steps = gaps.steps[is_kept]
    columns = gaps.columns[is_kept]
    starts = gaps.before[is_kept] + 1
    hidden = torch.zeros_like(seen)
    room = SHARE_OF_AN_EXAMPLE * seen.sum(0)
    wanted = share * seen.sum()
    for _ in range(MOST_SHIFTS):
        counts = hidden.sum(0)
        chance = min(float(wanted - counts.sum()) / max(len(steps), 1), 0.5)
        if counts.sum() > 0.9 * wanted:
            break
        is_chosen = torch.rand(grid.n_steps, generator=rng)[starts] < chance
        is_chosen &= (counts < room)[columns]
        shift = int(torch.randint(grid.n_steps, (), generator=rng))
        hidden[(steps[is_chosen] + shift) % grid.n_steps, columns[is_chosen]] = True
        hidden &= seen
    hidden &= (seen & ~hidden).any(0)
    return Withheld(torch.arange(len(store)), grid.rows(hidden) & known.observed)


def straight_lines(paths: Paths, times: Tensor) -> Tensor:
    return linear_in_time(paths.values, paths.seen, times, paths.ages)


def seasonal_lines(
    paths: Paths, times: Tensor, period: int, reaches: Iterable[float]
) -> Iterator[Tensor]:
    """Take the season out, draw straight lines, and put it back, as imputeTS's `na_seadec` does.

    The season is the mean of what a moving average leaves, over so many cycles on either side.
    """
    line = straight_lines(paths, times)
    counts = moving_sum(torch.ones_like(line[:, :1]), period // 2)
    anomalies = (line - moving_sum(line, period // 2) / counts) * paths.seen

    def over_cycles(values: Tensor, reach: float) -> Tensor:
        cycles = functional.pad(values, (0, 0, 0, -len(values) % period)).unflatten(0, (-1, period))
        return moving_sum(cycles, int(reach)).flatten(0, 1)[: len(values)]

    for reach in reaches:
        season = over_cycles(anomalies, reach)
        season /= over_cycles(paths.seen.float(), reach).clamp_(min=1)
        yield season.add_(linear_in_time(line - season, paths.seen, times, paths.ages))
