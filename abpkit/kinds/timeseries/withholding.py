"""Withhold readings in gaps like a log's own, and tell how like those they came out."""

import torch
from torch import Tensor

from abpkit.columns.ordering.timeline import Timeline
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.timeseries.grid import Grid
from abpkit.signals.interpolation import GapEnds
from abpkit.validation.likeness import Likeness
from abpkit.validation.withholding import SHARE_OF_AN_EXAMPLE, Withheld

MOST_SHIFTS = 40
LONGEST_SHARE = 0.02  # Of the steps. A longer gap is cut, or it would be all that is withheld.
LONG_HISTORY = 100  # In steps. So few moved gaps land at its ends that those are not judged.
FEWEST_READINGS = 30  # Of a column, so that it has an error of its own.
DISTANCES = 16  # Sorts of a value's distance from the nearest reading: 1, 2 or 3, 4 to 7, and on.


def _grid(known: Measurements, timeline: Timeline) -> Grid:
    assert known.acquisition is not None
    return Grid(known.acquisition.cpu(), timeline)


def _laid_out(grid: Grid, cells: Tensor) -> Tensor:
    return grid.lay_out(cells.float(), cells)[1]


def like_its_gaps(store: Store, share: float, rng: torch.Generator, timeline: Timeline) -> Withheld:
    """Whole gaps of the log, moved to other times. Those that begin together move together."""
    known = store.on_host(slice(None))
    grid = _grid(known, timeline)
    seen = _laid_out(grid, known.observed)
    gaps = GapEnds.of(seen)
    # A gap moves with any absent rows that it spans, or it would arrive with holes.
    n_to_fill = _laid_out(grid, store.to_fill(slice(None))).cumsum(0, dtype=torch.int32)
    n_before = n_to_fill[gaps.before, gaps.columns] * (gaps.before >= 0)
    is_kept = n_to_fill[gaps.after - 1, gaps.columns] > n_before
    is_kept &= gaps.steps - gaps.before <= max(LONGEST_SHARE * grid.n_steps, 3)
    steps = gaps.steps[is_kept]
    columns = gaps.columns[is_kept]
    starts = gaps.before[is_kept] + 1
    hidden = torch.zeros_like(seen)
    room = SHARE_OF_AN_EXAMPLE * seen.sum(0)
    # So many readings would go if all of a column's gaps were moved once.
    yields = (columns.bincount(minlength=seen.shape[1]) * seen.float().mean(0)).clamp(min=1e-9)

    def move_some(chances: Tensor) -> None:
        chances = chances.minimum((room - hidden.sum(0)) / yields)
        is_chosen = torch.rand(grid.n_steps, generator=rng)[starts] < chances[columns]
        shift = int(torch.randint(grid.n_steps, (), generator=rng))
        hidden[(steps[is_chosen] + shift) % grid.n_steps, columns[is_chosen]] = True
        hidden.logical_and_(seen)

    wanted = share * seen.sum()
    for _ in range(MOST_SHIFTS):
        if hidden.sum() > 0.9 * wanted:
            break
        move_some(((wanted - hidden.sum()) / max(len(steps), 1)).clamp(max=0.5))
    for _ in range(MOST_SHIFTS):
        lacking = FEWEST_READINGS - hidden.sum(0).view(-1, grid.n_stations).sum(1)
        chances = lacking / yields.view(-1, grid.n_stations).sum(1)
        chances = chances.repeat_interleave(grid.n_stations).clamp(max=0.5)
        if not ((chances > 0) & (hidden.sum(0) < room))[columns].any():
            break
        move_some(chances)
    hidden &= (seen & ~hidden).any(0)
    return Withheld(torch.arange(len(store)), grid.rows(hidden) & known.observed)


def unjudged_ends(known: Measurements, timeline: Timeline) -> Tensor:
    """[rows, columns]: the gaps before a long history's first reading and after its last."""
    grid = _grid(known, timeline)
    seen = _laid_out(grid, known.observed.cpu())
    firsts, lasts = grid.histories
    is_long = lasts - firsts >= LONG_HISTORY
    return grid.rows(~seen & ~grid.between_readings(seen) & is_long[:, None])


def gap_starts(held: Measurements, timeline: Timeline) -> Tensor:
    """[rows, columns]: the step at which each withheld run begins. An outage is then one gap."""
    grid = _grid(held, timeline)
    is_withheld = _laid_out(grid, held.observed.cpu())
    runs = GapEnds.of(~is_withheld)
    starts = torch.zeros_like(is_withheld, dtype=torch.int32)
    starts[runs.steps, runs.columns] = runs.before.int() + 1
    return grid.rows(starts)


def likeness(store: Store, known: Measurements, held: Measurements, timeline: Timeline) -> Likeness:
    """Compare withheld values with real gaps, by their distance from the nearest reading."""
    grid = _grid(known, timeline)
    to_fill = store.to_fill(slice(None))
    n_sorts = 2 * DISTANCES
    real_sorts = _sorts(grid, store.on_host(slice(None)).observed)
    strata = n_sorts * to_fill.nonzero()[:, 1] + real_sorts[to_fill]
    real = strata.bincount(minlength=n_sorts * to_fill.shape[1]).view(-1, n_sorts)
    return Likeness.of(real, _sorts(grid, known.observed.cpu()).long(), held.observed.cpu())


def _sorts(grid: Grid, observed: Tensor) -> Tensor:
    """[rows, columns]: the sort of each gap's distance. Outages have sorts of their own."""
    seen = _laid_out(grid, observed)
    gaps = GapEnds.of(seen)
    distances = torch.minimum(
        (gaps.steps - gaps.before).masked_fill(gaps.before < 0, len(seen)),
        (gaps.after - gaps.steps).masked_fill(gaps.after == len(seen), len(seen)),
    )
    is_outage = ~seen.any(1)[gaps.steps]
    sorts = torch.zeros_like(seen, dtype=torch.int8)
    own = distances.float().log2().floor().clamp(max=DISTANCES - 1) + DISTANCES * is_outage
    sorts[gaps.steps, gaps.columns] = own.to(torch.int8)
    return grid.rows(sorts)
