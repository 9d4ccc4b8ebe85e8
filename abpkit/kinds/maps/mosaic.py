"""A small sample of large maps, from which all that their pixels share can be learned.

It has four panels with land between them. Three are windows, which show how neighbours go
together. The fourth holds pixels from all over the map, so that the factors speak for all of it.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.kinds.maps import limits

GUTTER = 32
SMALLEST_PANEL = 32


@dataclass(frozen=True)
class Mosaic:
    """A sample of a large map's pixels, laid out as a smaller map.

    places: each pixel's in a flattened map, or -1. contiguous: the pixels of the windows.
    """

    places: Tensor
    contiguous: Tensor

    @classmethod
    def of(cls, ever_observed: Tensor, dates: int) -> Self | None:
        """The mosaic of [channels, height, width] maps, or None if they can be learned whole."""
        pixels = limits.WHOLE_SERIES_VALUES // (dates * len(ever_observed))
        ever_observed = ever_observed.any(0).cpu()
        side = max((math.isqrt(pixels) - GUTTER) // 32 * 16, SMALLEST_PANEL)
        if ever_observed.numel() <= max(pixels, (2 * side + GUTTER) ** 2):
            return None
        everywhere = (
            torch.arange(ever_observed.numel()).view(ever_observed.shape).where(ever_observed, -1)
        )
        spare = 0, -ever_observed.shape[1] % side, 0, -ever_observed.shape[0] % side
        windows = functional.pad(everywhere, spare, value=-1).unfold(0, side, side)
        windows = windows.unfold(1, side, side).flatten(0, 1)
        counts = (windows >= 0).sum((1, 2))
        windows = _spaced(windows[2 * counts >= counts.max()], 3)
        # No pixel is in two panels, so each has one set of weights.
        scattered = _spaced(everywhere[ever_observed & ~torch.isin(everywhere, windows)], side**2)
        panels = torch.full((4, side**2), -1)
        panels[0, : len(scattered)] = scattered
        panels[1 : 1 + len(windows)] = windows.flatten(1)
        panels = functional.pad(panels.view(2, 2, side, side), (0, GUTTER, 0, GUTTER), value=-1)
        places = panels.transpose(1, 2).flatten(2).flatten(0, 1)[:-GUTTER, :-GUTTER]
        contiguous = places >= 0
        contiguous[:side, :side] = False
        return cls(places, contiguous)

    def cut(self, maps: Tensor) -> Tensor:
        """The mosaic of some [..., height, width] maps, with zeros for land."""
        places = self.places.to(maps.device)
        return maps.flatten(-2)[..., places] * (places >= 0)

    def within(self, ever_observed: Tensor) -> Tensor:
        """The part of the sea that it shows."""
        shown = torch.zeros(ever_observed[0].numel(), dtype=torch.bool)
        shown[self.places[self.places >= 0]] = True
        return ever_observed & shown.view(ever_observed.shape[1:]).to(ever_observed.device)


def _spaced(items: Tensor, most: int) -> Tensor:
    count = min(most, len(items))
    return items[(2 * torch.arange(count) + 1) * len(items) // (2 * count)]
