"""The fills of some maps, their spread and their completions, as the quantities can take them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.maps.settling import Coded, Settling
from abpkit.runtime.seeds import stream
from abpkit.signals.processes import PictureProcess


@dataclass(frozen=True)
class Fills:
    """values, spread: those of the measurements, with NaN on land. widening: from calibration."""

    known: Measurements
    values: Tensor
    spread: Tensor
    widening: Tensor
    coded: Coded | None
    settling: Settling
    clamp: Callable[[Tensor], Tensor]

    def _whole(self, values: Tensor, codes: Tensor | None, spread: Tensor | None) -> Tensor:
        values = self.settling.settled(self.clamp(values.clone()), self.known, spread)
        if self.coded and codes is not None:
            # A pixel that was never measured has nothing but codes to give.
            others = values.where(~values.isnan(), self.coded.first)
            others = others.where(~others.isnan(), self.coded.second)
            values = codes.where(~codes.isnan(), others)
        return self.known.values.where(self.known.observed, values)

    def mean(self) -> Tensor:
        codes = self.coded.first if self.coded else None
        return self._whole(self.values, codes, self.spread)

    def spreads(self) -> tuple[Tensor, Tensor]:
        """The spread, and the same with NaN at codes. Theirs is the root of the chance to err."""
        spread = self.spread * self.widening
        if self.coded is None:
            return spread, spread
        spread.masked_fill_(self.known.observed, 0)
        is_code = ~self.coded.first.isnan()
        return spread.where(~is_code, self.coded.doubt.sqrt()), spread.where(~is_code, torch.nan)

    def draws(self, key: tuple[int, float], count: int) -> Iterator[Tensor]:
        """Completions in which each date strays by its own smooth field."""
        n_dates, n_channels, *size = self.values.shape
        for index in range(count):
            rng = stream(*key, "draw", index)
            white = torch.randn(n_dates * n_channels, 1, *size, generator=rng)
            field = PictureProcess().detail(white.to(self.values.device)).view(self.values.shape)
            codes = None
            if coded := self.coded:
                codes = coded.second.where(torch.special.ndtr(field) < coded.doubt, coded.first)
            if self.settling.quantities:
                yield self._whole(self.values + self.spread * self.widening * field, codes, None)
            else:  # An earlier release's completions had no bounds.
                yield self.mean() + self.spread * self.widening * field
