"""Hold some observed values back from training, to validate recoveries with no originals.

The choice is the same however the examples are sharded, so a resumed run keeps it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.recovery.processes import Process
from abpkit.runtime.shard import Shard
from abpkit.runtime.tensors import per_example

SHARE_OF_AN_EXAMPLE = 0.15  # More would make its gaps unlike the real ones.
MOST_VALUES = 2**21  # In the signals of the examples that are judged: 170 pictures of 64×64.


@dataclass(frozen=True)
class Holdout:
    """rows: the examples that are judged. hidden: for each of them, the values held back.

    everywhere: every example holds back the same ones, so that none teaches what they measure.
    """

    rows: Tensor
    hidden: Tensor
    everywhere: bool

    def values(self, store: Store) -> Measurements:
        """What the judged examples hold back."""
        return store[self.rows].hiding(~self.hidden)

    def remaining(self, store: Store) -> Store:
        """What training may see."""
        slots = torch.full((len(store),), -1)
        slots[self.rows] = torch.arange(len(self.rows))

        def part(rows: slice) -> Measurements:
            holds = per_example((slots[rows] >= 0) | self.everywhere, self.hidden)
            return store.on_host(rows).hiding(self.hidden[slots[rows]] & holds)

        return Store(map(part, chunks(len(store), store.size)), store.shard).to(store.device)

    def with_neighbours(self, count: int) -> "Holdout":
        """The same values, in a sequence that is judged whole."""
        shape = (count, *self.hidden.shape[1:])
        if self.everywhere:
            hidden = self.hidden[:1].expand(shape)
        else:
            hidden = self.hidden.new_zeros(shape).index_copy_(0, self.rows, self.hidden)
        return replace(self, rows=torch.arange(count), hidden=hidden)

    def within(self, shard: Shard) -> "Holdout":
        """The part that one process owns. If that is none, one example stands in."""
        owned, rows = shard.find(self.rows)
        if not len(owned):
            return replace(self, rows=rows.new_zeros(1), hidden=self.hidden[:1] & self.everywhere)
        return replace(self, rows=rows, hidden=self.hidden[owned])


def everywhere(store: Store, share: float, most: int, rng: torch.Generator) -> Holdout | None:
    """The same measurements of every example, of which at most so many are judged."""
    rows = spaced(store.shard.total, most)
    hidden = torch.rand(1, *store.values.row_shape, generator=rng) < min(share, 0.1)
    return _if_telling(Holdout(rows, hidden.expand(len(rows), *hidden.shape[1:]), True), store)


def like_the_gaps(
    store: Store, share: float, most: int, process: Process, rng: torch.Generator
) -> Holdout | None:
    """In some examples, values where others have their gaps."""
    pick, count, masks = store.shard.pick, store.shard.total, store.masks
    assert masks
    rows = spaced(count, min(math.ceil(count * share / SHARE_OF_AN_EXAMPLE), most))
    damaged = pick(lambda own: store.counts[own] < store.size, torch.arange(count)).nonzero()[:, 0]
    donors = damaged[torch.randint(len(damaged), rows.shape, generator=rng)]
    each = min(SHARE_OF_AN_EXAMPLE, 2 * share * count / len(rows))
    hidden = process.like_gaps(pick(masks.on_host, rows), ~pick(masks.on_host, donors), each, rng)
    return _if_telling(Holdout(rows, hidden, False), store)


def _if_telling(holdout: Holdout, store: Store) -> Holdout | None:
    seen = store.shard.pick(lambda own: store.on_host(own).observed, holdout.rows)
    return holdout if (holdout.hidden & seen).any() and (~holdout.hidden & seen).any() else None


def spaced(count: int, wanted: int) -> Tensor:
    wanted = min(count, wanted)
    return (2 * torch.arange(wanted) + 1) * count // (2 * wanted)
