"""Keep some observed values from training, to judge recoveries that have no originals.

The choice is the same however the examples are sharded, so a resumed run keeps it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.tensors import chunks, per_example
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.runtime.shard import Shard
from abpkit.validation.lead import gap_numbers

SHARE_OF_AN_EXAMPLE = 0.15  # More would make its gaps unlike the real ones.
MOST_VALUES = 2**21  # In the signals of the examples that are judged: 170 pictures of 64×64.
ALIKE = 0.02  # Two examples whose gaps differ by less are damaged in the same place.
FEWEST_CELLS = 30  # Of a column, so that it has an error of its own.
MOST_CELLS = 1000
BEYOND_CHANCE = (
    4.0  # In standard errors. So much more often together, two columns' gaps are linked.
)


@dataclass(frozen=True)
class Withheld:
    """The `rows` of the examples that are judged, and the values `hidden` in each of them.

    everywhere: every example lacks the same ones, so that none teaches what they measure.
    """

    rows: Tensor
    hidden: Tensor
    everywhere: bool = False

    def if_enough(self, store: Store) -> "Withheld | None":
        """These withheld values, unless none of them is observed or nothing is left."""
        seen = store.shard.pick(lambda own: store.on_host(own).observed, self.rows)
        return self if (self.hidden & seen).any() and (~self.hidden & seen).any() else None

    def halves(self, store: Store) -> "tuple[Withheld, Withheld | None]":
        """Every other gap, and those in between if there are any."""
        seen = store.shard.pick(lambda own: store.on_host(own).observed, self.rows)
        hidden = self.hidden & seen
        turns = torch.zeros_like(hidden)
        turns[hidden] = gap_numbers(hidden)[hidden].unique(return_inverse=True)[1] % 2 == 1
        if not turns.any():
            return self, None
        first, second = (Withheld(self.rows, half) for half in (hidden & ~turns, turns))
        return first, second

    def values(self, store: Store) -> Measurements:
        """What is withheld of the judged examples."""
        return store[self.rows].hiding(~self.hidden)

    def remaining(self, store: Store) -> Store:
        """What training may see."""
        slots = torch.full((len(store),), -1)
        slots[self.rows] = torch.arange(len(self.rows))

        def part(rows: slice) -> Measurements:
            withholds = per_example((slots[rows] >= 0) | self.everywhere, self.hidden)
            return store.on_host(rows).hiding(self.hidden[slots[rows]] & withholds)

        return Store(map(part, chunks(len(store), store.size)), store.shard).to(store.device)

    def with_neighbours(self, count: int) -> "Withheld":
        """The same values, in a sequence that is judged whole."""
        shape = (count, *self.hidden.shape[1:])
        if self.everywhere:
            hidden = self.hidden[:1].expand(shape)
        else:
            hidden = self.hidden.new_zeros(shape).index_copy_(0, self.rows, self.hidden)
        return replace(self, rows=torch.arange(count), hidden=hidden)

    def within(self, shard: Shard) -> "Withheld":
        """The part that one process owns. If that is none, one example stands in."""
        owned, rows = shard.find(self.rows)
        if not len(owned):
            return replace(self, rows=rows.new_zeros(1), hidden=self.hidden[:1] & self.everywhere)
        return replace(self, rows=rows, hidden=self.hidden[owned])


# Chooses about a share of a store's observed values. Each kind has one, shaped like its real gaps.
Pattern = Callable[[Store, float, torch.Generator], Withheld | None]


def nothing(store: Store, share: float, rng: torch.Generator) -> None:
    """Withhold nothing, from data that has no gaps to imitate."""


def same_in_every_example(
    store: Store, share: float, rng: torch.Generator, signal_size: int
) -> Withheld:
    """Withhold the same indirect measurements of every signal, which has so many values."""
    rows = spaced(store.shard.total, max(1, MOST_VALUES // signal_size))
    hidden = torch.rand(1, *store.values.row_shape, generator=rng) < min(share, 0.1)
    return Withheld(rows, hidden.expand(len(rows), *hidden.shape[1:]), everywhere=True)


def like_the_gaps(store: Store, share: float, rng: torch.Generator) -> Withheld:
    """Withhold pieces of other examples' gaps. A table's rows have no axes, and lose cells."""
    assert store.masks
    if len(store.values.row_shape) == 1:
        return like_each_column(store, share, rng)
    pick = store.shard.pick
    count = store.shard.total
    wanted = math.ceil(count * share / SHARE_OF_AN_EXAMPLE)
    rows = spaced(count, min(wanted, max(1, MOST_VALUES // store.size)))
    share_of_each = min(SHARE_OF_AN_EXAMPLE, 2 * share * count / len(rows))
    is_damaged = pick(lambda own: store.counts[own] < store.size, torch.arange(count))
    damaged = is_damaged.nonzero()[:, 0]
    donors = damaged[torch.randint(len(damaged), rows.shape, generator=rng)]
    seen = pick(store.masks.on_host, rows)
    gaps = ~pick(store.masks.on_host, donors)
    if (seen & gaps).sum() < ALIKE * gaps.sum():
        gaps = gaps.roll([side // 3 for side in gaps.shape[2:]], tuple(range(2, gaps.ndim)))
    return Withheld(rows, pieces_of_gaps(seen, gaps, share_of_each, rng))


def like_each_column(store: Store, share: float, rng: torch.Generator) -> Withheld:
    """Withhold cells of the columns that have gaps, together where their real gaps go together.

    Other cells are put in different rows where they can be, so that each keeps its usual company.
    """
    rows = spaced(store.shard.total, max(1, MOST_VALUES // store.size))
    seen = store.shard.pick(lambda own: store.on_host(own).observed, rows)
    gaps = store.shard.pick(store.to_fill, rows)
    n_gaps = gaps.sum(0)
    wanted = (share * seen.sum() * n_gaps / n_gaps.sum().clamp(min=1)).clamp(
        FEWEST_CELLS, MOST_CELLS
    )
    wanted = wanted.minimum(SHARE_OF_AN_EXAMPLE * seen.sum(0)).round() * (n_gaps > 0)
    hidden = torch.zeros_like(seen)
    n_hidden = torch.zeros(len(rows))
    shares = n_gaps / len(gaps)
    for column in wanted.nonzero()[:, 0].tolist():
        count = int(wanted[column] - hidden[:, column].sum())
        offered = (seen[:, column] & ~hidden[:, column]).nonzero()[:, 0]
        crowding = n_hidden[offered] + torch.rand(len(offered), generator=rng)
        chosen = offered[crowding.argsort()[: max(count, 0)]]
        chances = _chances_of_company(gaps, shares, column)
        is_joined = torch.rand(len(chosen), 1, generator=rng) < chances
        hidden[chosen] |= is_joined & seen[chosen]
        n_hidden[chosen] = hidden[chosen].sum(1).float()
    hidden &= (seen & ~hidden).any(0)
    is_judged = hidden.any(1)
    if not is_judged.any():
        return Withheld(rows[:1], hidden[:1])
    return Withheld(rows[is_judged], hidden[is_judged])


def _chances_of_company(gaps: Tensor, usual: Tensor, column: int) -> Tensor:
    """[columns]: the chance that a gap in one column takes each other cell of its row with it.

    With p and q the shares of a column's gaps beside those gaps and elsewhere, it is
    (p - q) / (1 - q), or 0 if p is not clearly the greater. The `usual` shares are over all rows.
    """
    is_gap = gaps[:, column]
    count = int(is_gap.sum())
    beside = gaps[is_gap].sum(0) / count
    elsewhere = (len(gaps) * usual - count * beside) / max(len(gaps) - count, 1)
    standard_error = (usual * (1 - usual) / count).sqrt()
    is_linked = beside - elsewhere > BEYOND_CHANCE * standard_error
    chances = ((beside - elsewhere) / (1 - elsewhere)).where(is_linked, 0)
    chances[column] = 1
    return chances


def pieces_of_gaps(seen: Tensor, gaps: Tensor, share: float, rng: torch.Generator) -> Tensor:
    """At most a share of `seen`, in pieces of `gaps`. Lone values would be far easier to fill.

    Both are [examples, channels, ...].
    """
    size = seen.shape[2:]
    offered = seen & gaps
    n_edges = sum(int(gaps.diff(dim=axis).sum()) for axis in range(2, seen.ndim))
    piece = max(3 * int(gaps.sum()) / max(n_edges, 1), 1)  # Area over perimeter gives a width.
    grid = [math.ceil(side / piece) for side in size]
    chance = functional.interpolate(torch.rand(len(seen), 1, *grid, generator=rng), tuple(size))
    return offered & (chance * offered.sum() < share * seen.sum())


def spaced(count: int, wanted: int) -> Tensor:
    """At most so many places, spread evenly from 0 to `count`."""
    wanted = min(count, wanted)
    return (2 * torch.arange(wanted) + 1) * count // (2 * wanted)
