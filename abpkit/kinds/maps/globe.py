"""The shape of a grid of latitudes and longitudes: where it wraps around, and how it narrows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from abpkit.datasets.alignment import Grid, grid_of
from abpkit.datasets.axes import role_of
from abpkit.kinds.maps.mosaic import Mosaic

if TYPE_CHECKING:
    from collections.abc import Hashable, Sequence

    from xarray import Dataset

MARGIN = 64  # So many pixels from beyond the date line reach the widest neighbourhood.
MOST_STRETCH = 2.5


@dataclass(frozen=True)
class Longitude:
    """Which axis of a grid is the longitude, and after how many pixels it repeats, if it does."""

    axis: int
    period: int | None


def longitude_of(dataset: "Dataset", axes: "Sequence[Hashable]") -> Longitude | None:
    """The longitude of a grid whose other axis is the latitude."""
    roles = [role_of(dataset, axis) for axis in axes]
    places = [coordinates for _, coordinates in grid_of(dataset, axes) if coordinates]
    if sorted(roles) != ["latitude", "longitude"] or len(places) < 2:
        return None
    axis = roles.index("longitude")
    step = _step(places[axis])
    if not step or np.abs(places[1 - axis]).max() > 90.001:
        return None
    period = round(360 / step)
    # Some grids repeat their first meridian at the end.
    is_round = abs(360 / step - period) < 0.25 and 0 <= len(places[axis]) - period <= 2
    return Longitude(axis, period if is_round else None)


def _step(longitudes: list[float]) -> float:
    return float(np.abs(np.diff(np.unwrap(longitudes, period=360))).mean())


@dataclass(frozen=True)
class Globe:
    """The shape of the ground under a grid.

    axis: the longitude's, as -2 or -1. period: in pixels, if it wraps around.
    stretch: [height, width], how many pixels along a parallel are as far as one along a meridian:

        Δlatitude / (Δlongitude · cos latitude).
    """

    axis: int = -1
    period: int | None = None
    stretch: Tensor | None = None

    @classmethod
    def of(cls, longitude: Longitude | None, grid: Grid | None) -> Self:
        """The globe that a grid lies on, which is flat if the grid has no longitude."""
        if longitude is None or grid is None:
            return cls()
        axis = longitude.axis
        longitudes = grid[axis][1] or []
        latitudes = np.array(grid[1 - axis][1])
        across = _step(longitudes) * np.cos(np.deg2rad(latitudes)).clip(1e-6)
        by_row = torch.tensor(np.abs(np.gradient(latitudes)) / across).float()
        stretch = by_row.clamp(1, MOST_STRETCH)[:, None].expand(-1, len(longitudes))
        return cls(axis - 2, longitude.period, stretch if axis else stretch.T)

    def fits(self, size: tuple[int, ...]) -> bool:
        """Whether it is that of such maps. It may come from a checkpoint."""
        is_as_large = self.stretch is not None and self.stretch.shape == size
        return is_as_large and 0 < (self.period or 1) <= size[self.axis]

    def sampled(self, mosaic: Mosaic | None) -> Self:
        if mosaic is None or self.stretch is None:
            return self
        return replace(self, period=None, stretch=mosaic.cut(self.stretch).clamp(min=1))

    def wrapped(self, maps: Tensor) -> Tensor:
        """The [..., height, width] maps, with a margin from the other side on both."""
        if self.period is None:
            return maps
        width = maps.shape[self.axis]
        places = torch.arange(-MARGIN, width + MARGIN, device=maps.device)
        is_inside = (places >= 0) & (places < width)
        return maps.index_select(self.axis, places.where(is_inside, places % self.period))

    def in_wrapped(self, where: Tensor) -> Tensor:
        """The places in wrapped maps of some [3, places] dates, rows and columns."""
        shifted = where.clone()
        shifted[self.axis] += MARGIN if self.period else 0
        return shifted

    def widened(self, blurred: Tensor, stretch: Tensor) -> Tensor:
        """Blur more along the parallels, until the kernel is round on the ground.

        Its variance must grow by stretch² - 1 times its own. Taps that are d apart add d² times it.
        """
        wanted = stretch.square() - 1
        for apart in (1, 2):
            share = (wanted / apart**2).clamp(0, 1)
            wanted = wanted - share * apart**2
            length = blurred.shape[self.axis] - apart
            if length <= 0 or not share.any():
                break
            wide = blurred * (1 - share / 2)
            for source, target in ((0, apart), (apart, 0)):
                wide.narrow(self.axis, target, length).addcmul_(
                    blurred.narrow(self.axis, source, length),
                    share.narrow(self.axis, target, length),
                    value=0.25,
                )
            blurred = wide
        return blurred
