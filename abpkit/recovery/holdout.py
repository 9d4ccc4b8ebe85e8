"""Hold some observed values back from training, to judge and tune recoveries with no originals."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.media.video.medium import Video
from abpkit.model.model import Model
from abpkit.model.observation import Observation
from abpkit.runtime.shard import Share

SHARE_OF_AN_EXAMPLE = 0.15  # More would make its gaps unlike the real ones.
MOST_VALUES = 2**21  # In the signals of the examples that are judged: 170 pictures of 64×64.
_ALIKE = 0.02  # Two examples whose gaps differ by less are damaged in the same place.


@dataclass(frozen=True)
class HeldBack:
    """rows: the examples that are judged. hidden: for each of them, the values held back.

    everywhere: every example holds back the same ones, so that none teaches what they measure.
    """

    rows: Tensor
    hidden: Tensor
    everywhere: bool

    def values(self, store: Store) -> Measurements:
        """What the judged examples hold back."""
        return without(store[self.rows], ~self.hidden)

    def remaining(self, store: Store) -> Store:
        """What training may see."""
        slots = torch.full((len(store),), -1)
        slots[self.rows] = torch.arange(len(self.rows))

        def part(rows: slice) -> Measurements:
            holds = (slots[rows] >= 0) | self.everywhere
            hidden = self.hidden[slots[rows]] & holds.view(-1, *[1] * (self.hidden.ndim - 1))
            return without(store[rows], hidden)

        return Store(map(part, chunks(len(store), store.size)), store.share).to(store.device)

    def within(self, share: Share) -> "HeldBack":
        """The part that one process owns. If that is none, one example stands in."""
        owned, rows = share.find(self.rows)
        if not len(owned):
            return replace(self, rows=rows.new_zeros(1), hidden=self.hidden[:1] & self.everywhere)
        return replace(self, rows=rows, hidden=self.hidden[owned])


def without(measurements: Measurements, hidden: Tensor) -> Measurements:
    """The measurements, less some more of their values."""
    values, hidden = measurements.values, hidden.to(measurements.values.device)
    mask = ~hidden if measurements.mask is None else measurements.mask & ~hidden
    return Measurements(values.where(mask, 0), mask)


def hold_back(
    model: Model, observation: Observation, store: Store, share: float, rng: torch.Generator
) -> HeldBack | None:
    """Choose about that share of the observed values. None if there is nothing to judge by.

    The choice is the same however the examples are shared out, so a resumed run keeps it.
    """
    pick, count = store.share.pick, store.share.total
    most = max(1, MOST_VALUES // math.prod(model.record.shape))
    if not share or observation.is_complete(store):
        return None
    if not observation.sensor.direct:
        if observation.likelihood.logits:
            return None
        rows = _spaced(count, most)
        hidden = torch.rand(1, *store.values.row_shape, generator=rng) < min(share, 0.1)
        hidden = hidden.expand(len(rows), *hidden.shape[1:])
    else:
        rows = _spaced(count, min(math.ceil(count * share / SHARE_OF_AN_EXAMPLE), most))
        damaged = pick(lambda own: store.counts[own] < store.size, torch.arange(count))
        damaged = damaged.nonzero()[:, 0]
        donors = damaged[torch.randint(len(damaged), rows.shape, generator=rng)]
        each = min(SHARE_OF_AN_EXAMPLE, 2 * share * count / len(rows))
        assert store.masks
        masks = store.masks.__getitem__
        hidden = _like_the_gaps(pick(masks, rows), ~pick(masks, donors), each, rng)
    seen = pick(lambda own: store[own].observed, rows)
    if not ((hidden & seen).any() and (~hidden & seen).any()):
        return None
    if model.prior.couples_examples or isinstance(model.medium, Video):  # Neighbours must stay.
        rows, hidden = (
            torch.arange(count),
            _scattered(hidden, rows, count, observation.sensor.direct),
        )
    return HeldBack(rows, hidden, not observation.sensor.direct).within(store.share)


def _scattered(hidden: Tensor, rows: Tensor, count: int, only_there: bool) -> Tensor:
    if not only_there:
        return hidden[:1].expand(count, *hidden.shape[1:])
    return hidden.new_zeros(count, *hidden.shape[1:]).index_copy_(0, rows, hidden)


def _spaced(count: int, wanted: int) -> Tensor:
    wanted = min(count, wanted)
    return (2 * torch.arange(wanted) + 1) * count // (2 * wanted)


def _like_the_gaps(seen: Tensor, gaps: Tensor, share: float, rng: torch.Generator) -> Tensor:
    """Pieces of other examples' gaps. Lone values would be far easier to fill than real holes."""
    if seen.ndim == 2:
        return seen & (torch.rand(seen.shape, generator=rng) < share)
    axes, size = tuple(range(2, seen.ndim)), seen.shape[2:]
    if (seen & gaps).sum() < _ALIKE * gaps.sum():
        gaps = gaps.roll([side // 3 for side in size], axes)
    offered = seen & gaps
    edges = sum(int(gaps.diff(dim=axis).sum()) for axis in axes)
    piece = max(3 * int(gaps.sum()) / max(edges, 1), 1)
    grid = [math.ceil(side / piece) for side in size]
    chance = functional.interpolate(torch.rand(len(seen), 1, *grid, generator=rng), tuple(size))
    return offered & (chance * offered.sum() < share * seen.sum())
