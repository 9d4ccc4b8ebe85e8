"""Gaps in a log: how to imitate them, and the usual ways to fill them."""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.store import Store
from abpkit.kinds.timeseries.grid import Grid
from abpkit.kinds.timeseries.timeline import Timeline
from abpkit.model.autoregression import Paths
from abpkit.signals.interpolation import linear_in_time, moving_sum, nearest_seen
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
    steps, columns = (has_gap & ~seen).nonzero().T
    starts = nearest_seen(seen)[0][steps, columns] + 1
    is_kept = steps - starts < max(LONGEST_SHARE * grid.n_steps, 3)
    steps, columns, starts = steps[is_kept], columns[is_kept], starts[is_kept]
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


def seasonal_lines(paths: Paths, times: Tensor, period: int, n_cycles: int) -> Tensor:
    """Take the season out, draw straight lines, and put it back, as imputeTS's `na_seadec` does.

    The season is the mean over nearby cycles of what a moving average leaves.
    """
    line = straight_lines(paths, times)
    reach = period // 2
    trend = moving_sum(line, reach) / moving_sum(torch.ones_like(line[:, :1]), reach)

    def over_cycles(values: Tensor) -> Tensor:
        cycles = functional.pad(values, (0, 0, 0, -len(values) % period)).unflatten(0, (-1, period))
        return moving_sum(cycles, n_cycles).flatten(0, 1)[: len(values)]

    season = over_cycles((line - trend) * paths.seen) / over_cycles(paths.seen.float()).clamp(min=1)
    return season + linear_in_time(line - season, paths.seen, times, paths.ages)
