"""From the real numbers that the factors give to values that each quantity can take."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.maps.classes import UNSEEN, Labels, Vote
from abpkit.kinds.maps.quantities import Quantity
from abpkit.plan.quantities import CLASS, COUNT, OFTEN_ZERO, TOTAL
from abpkit.validation.peers import Peer

# What is zero at least half of the time has a mean under so many of its standard deviations.
LIKELY_ZERO = 0.85
NEAREST_DATE = "the nearest date"


@dataclass(frozen=True)
class Coded:
    """At each value of some maps: the likeliest code and the next, or NaN for a measurement.

    doubt: the chance that the first is wrong.
    """

    first: Tensor
    second: Tensor
    doubt: Tensor


@dataclass(frozen=True)
class Settling:
    """The `quantities` of the channels. A model that knows of none takes all for real."""

    quantities: list[Quantity]

    @cached_property
    def coded(self) -> list[int]:
        return [channel for channel, own in enumerate(self.quantities) if own.codes]

    def _is_code(self, values: Tensor, channel: int) -> Tensor:
        return torch.isin(values, values.new_tensor(self.quantities[channel].codes))

    def measured(self, known: Measurements) -> Measurements:
        """The maps less the codes among their measurements."""
        hidden = torch.zeros_like(known.values, dtype=torch.bool)
        for channel in self.coded:
            if self.quantities[channel].name != CLASS:
                hidden[:, channel] = self._is_code(known.values[:, channel], channel)
        return known.hiding(hidden)

    def measured_store(self, store: Store) -> Store:
        if all(self.quantities[channel].name == CLASS for channel in self.coded):
            return store
        return Store(map(self.measured, store.parts()), store.shard).to(store.device)

    def labels(self, parts: Iterable[Measurements], channel: int) -> Labels:
        """A class for each code, and a last one for any measurement."""
        quantity = self.quantities[channel]
        codes = torch.tensor(quantity.codes)
        maps = []
        days = []
        for known in parts:
            assert known.acquisition is not None
            values = known.values[:, channel].cpu().contiguous()
            other = UNSEEN if quantity.name == CLASS else len(codes)
            own = torch.searchsorted(codes, values).where(self._is_code(values, channel), other)
            maps.append(own.where(known.observed[:, channel].cpu(), UNSEEN).to(torch.int8))
            days.append(known.acquisition.cpu())
        return Labels(torch.cat(maps), torch.cat(days), len(codes) + (quantity.name != CLASS))

    def _as_codes(self, labels: Tensor, channel: int) -> Tensor:
        return torch.tensor([*self.quantities[channel].codes, math.nan])[labels.long()]

    def voted(self, vote: Vote, labels: dict[int, Labels], dates: slice, like: Tensor) -> Coded:
        """The codes in the gaps of some dates, whose maps are shaped `like` these."""
        found = torch.full((3, *like.shape), math.nan)
        for channel, own in labels.items():
            is_ever_seen = (own.maps != UNSEEN).any(0)
            for row, date in enumerate(range(dates.start, dates.stop)):
                is_gap = is_ever_seen & (own.maps[date] == UNSEEN)
                if is_gap.any():
                    each = vote.likeliest(channel, own, date, is_gap.flatten().nonzero()[:, 0])
                    each[:2] = self._as_codes(each[:2], channel)
                    found[:, row, channel, is_gap] = each
        return Coded(*found.to(like.device))

    def bounded(self, bounds: Tensor) -> Tensor:
        """The [2, channels] bounds of fills, within those of the quantities."""
        bounds = bounds.clone()
        for channel, own in enumerate(self.quantities):
            if not own.turn and (own.bounds.least, own.bounds.most) != (None, None):
                bounds[:, channel].clamp_(own.bounds.least, own.bounds.most)
        return bounds

    def settled(self, values: Tensor, known: Measurements, spread: Tensor | None = None) -> Tensor:
        """Whole counts, totals that rise, and zeros where the `spread` makes them likeliest."""
        for channel, quantity in enumerate(self.quantities):
            own = values[:, channel]
            if quantity.name == COUNT:
                own.round_()
            elif quantity.name == OFTEN_ZERO and spread is not None:
                own.masked_fill_(own < LIKELY_ZERO * spread[:, channel], 0)
            elif quantity.name == TOTAL:
                _make_rise(own, known.values[:, channel], known.observed[:, channel])
        return values

    def difference(self, fills: Tensor, truth: Tensor) -> Tensor:
        """That of two series. A wrong class or code counts as its quantity's `wrong`."""
        differences = fills - truth
        for channel, quantity in enumerate(self.quantities):
            own = differences[:, channel]
            if quantity.codes:
                is_code = sum(self._is_code(x[:, channel], channel) for x in (fills, truth)) > 0
                own.masked_fill_(is_code & (own != 0), quantity.wrong)
            elif quantity.turn:
                own.copy_((own + quantity.turn / 2) % quantity.turn - quantity.turn / 2)
        return differences

    def peer(self, peer: Peer) -> Peer:
        """A peer that sees only the measurements, and takes any code from the nearest date."""

        def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
            codes = self._nearest_codes(known)
            for fill in peer.path(self.measured(known), strengths):
                for channel, quantity in enumerate(self.quantities):
                    if quantity.name == OFTEN_ZERO:
                        fill[:, channel].clamp_(min=0)
                yield fill if codes is None else fill.where(codes.isnan(), codes)

        is_all_classes = bool(self.coded) and all(x.name == CLASS for x in self.quantities)
        return replace(peer, path=path, name=NEAREST_DATE if is_all_classes else peer.name)

    def _nearest_codes(self, known: Measurements) -> Tensor | None:
        if not self.coded:
            return None
        codes = torch.full(known.values.shape, math.nan)
        for channel in self.coded:
            labels = self.labels([known], channel)
            is_ever_seen = (labels.maps != UNSEEN).any(0)
            for date, own in enumerate(labels.maps.flatten(1).long()):
                pixels = ((own == UNSEEN) & is_ever_seen.flatten()).nonzero()[:, 0]
                own[pixels] = labels.in_time(date, pixels)[:, 0]
                codes[date, channel] = self._as_codes(own, channel).view_as(is_ever_seen)
        return codes.to(known.values.device)


def _make_rise(fills: Tensor, readings: Tensor, seen: Tensor) -> None:
    """Keep [dates, ...] fills between the readings around them, unless those show a reset."""
    following = torch.empty_like(fills)
    latest = torch.full_like(fills[0], math.inf)
    for date in reversed(range(len(fills))):
        following[date] = latest = readings[date].where(seen[date], latest)
    last = torch.full_like(fills[0], -math.inf)
    for date, ceiling in enumerate(following):
        between = fills[date].clamp(last, ceiling).where(last <= ceiling, fills[date])
        fills[date] = readings[date].where(seen[date], between)
        last = fills[date].nan_to_num(-math.inf)
