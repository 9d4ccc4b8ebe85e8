"""Sparse-view CT: Y holds the sums of f along parallel rays, as scikit-image's `radon` has them."""

import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import AbpError, AbpWarning, Layout, Measurements, Sensor, hookimpl, read_array
from abpkit_plugins.observations._fourier_slices import FourierSlices

MOST_ANGLES = 2**26
_SAMPLES_AT_ONCE = 2**19
_SAMPLES_KEPT = 2**24


def _grids(degrees: Tensor, side: int) -> Iterator[tuple[slice, Tensor]]:
    """For a few views at a time: where `grid_sample` reads to turn each picture."""
    steps = (torch.arange(side, device=degrees.device) - side // 2) * (2 / side)
    centre = (2 * (side // 2) + 1) / side - 1
    turn = degrees.deg2rad()[..., None]
    # As complex numbers, x and y are added in one pass along each row.
    across = torch.complex(turn.cos() * steps + centre, centre - turn.sin() * steps)
    along = torch.complex(turn.sin() * steps, turn.cos() * steps)
    count = max(1, _SAMPLES_AT_ONCE // (len(degrees) * side**2))
    for first in range(0, degrees.shape[1], count):
        views = slice(first, first + count)
        grid = across[:, views, None] + along[:, views, :, None]
        yield views, torch.view_as_real(grid.flatten(1, 2))


class _Grids:
    """Those of some angles. A solver asks for them again and again, so they are kept if few."""

    def __init__(self, degrees: Tensor, side: int) -> None:
        self.degrees = degrees
        self.side = side
        is_small = degrees.numel() * side**2 <= _SAMPLES_KEPT
        self._kept = list(_grids(degrees, side)) if is_small else []

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        return iter(self._kept) if self._kept else _grids(self.degrees, self.side)


class _Projection(torch.autograd.Function):
    """Autograd's own backward pass would keep every grid, which for many views fills the memory."""

    @staticmethod
    def forward(context: Any, pictures: Tensor, grids: _Grids) -> Tensor:
        context.grids = grids
        turned = (functional.grid_sample(pictures, grid, align_corners=False) for _, grid in grids)
        return torch.cat([part.unflatten(2, (-1, grids.side)).sum(3) for part in turned], 2)

    @staticmethod
    def backward(context: Any, sums: Tensor) -> tuple[Tensor, None]:
        side = sums.shape[3]
        total = sums.new_zeros(*sums.shape[:2], side, side)
        for views, grid in context.grids:
            smeared = sums[:, :, views].repeat_interleave(side, 2)
            total += torch.ops.aten.grid_sampler_2d_backward(
                smeared, total, grid, 0, 0, False, [True, False]
            )[0]
        return total, None


class _SliceProjection(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, pictures: Tensor, slices: FourierSlices) -> Tensor:
        context.slices = slices
        return slices.project(pictures).contiguous()

    @staticmethod
    def backward(context: Any, views: Tensor) -> tuple[Tensor, None]:
        return context.slices.back_project(views), None


class Radon(Sensor):
    """CT: radon reads raw scans, radon:angles=A.npy sinograms, and radon:simulate=12 makes views.

    radon:axis=N gives the detector that the axis of rotation falls on.
    Sinograms are [examples, views, detectors]. Angles are [views] or [examples, views].
    A picture has as many pixels a side as there are detectors, and is zero outside its circle.
    """

    scans = True
    angles: Tensor
    circle: Tensor
    _grids: _Grids | None = None
    _geometry: Tensor | None = None
    _slices: FourierSlices

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        self.axis = None
        if found := re.search(r"(?:^|,)axis=([0-9]+(?:\.[0-9]*)?)(?=,|$)", arguments):
            self.axis = float(found[1])
            arguments = arguments.replace(found[0], "").removeprefix(",")
        if not (match := re.fullmatch("|simulate=([1-9][0-9]{0,3})|angles=(.+)", arguments)):
            raise AbpError("write radon, radon:axis=N, radon:angles=A.npy or radon:simulate=12.")
        self.views = int(match[1] or 0)
        self.side = 1
        self.simulates = bool(self.views)
        self.reads_measurements = not self.views
        self.paths = [Path(match[2]).expanduser()] if match[2] else []
        self.register_buffer("angles", torch.empty(0))

    @property
    def measurement_gain(self) -> float:
        return math.sqrt(self.side / 2)

    @property
    def preparation(self) -> dict[str, Any]:
        angles = None
        if self.paths:
            angles = (self.angles if self.from_checkpoint else self._read_angles()).cpu().numpy()
        return {"instrument": "ct", "angles": angles, "axis": self.axis}

    def _read_angles(self) -> Tensor:
        path = self.paths[0]
        angles = read_array(self.paths[0])
        if angles.ndim not in (1, 2) or angles.size > MOST_ANGLES or not np.isfinite(angles).all():
            raise AbpError(f"{path} is not angles. Give numbers as [views] or [examples, views].")
        if angles.shape[-1] > 2 and np.abs(angles).max() <= 2 * math.pi + 1e-3:
            warnings.warn(f"{path}: its angles are taken to be in radians.", AbpWarning, 1)
            angles = np.rad2deg(angles)
        return torch.from_numpy(np.array(angles, np.float32))

    def inspect(self, readings: NDArray[Any]) -> tuple[int, ...]:
        if not self.paths:
            raise AbpError("sinograms need their angles. Write radon:angles=A.npy.")
        if not self.from_checkpoint:
            self.angles = self._read_angles()
        elif self.angles.ndim > 1:
            raise AbpError("each example had its own angles. Give --obs with DATA's.")
        views = self.angles.shape[-1]
        if readings.ndim != 3 or readings.dtype.kind == "c" or readings.shape[1] != views:
            swapped = readings.ndim == 3 and readings.shape[2] == views
            raise AbpError(
                f"DATA has shape {readings.shape}, and there are {views} angles. "
                + ("Swap its last two axes." if swapped else "Give [examples, views, detectors].")
            )
        if self.angles.ndim > 1 and len(self.angles) != len(readings):
            raise AbpError(
                f"it has angles for {len(self.angles)} examples, and DATA has {len(readings)}. "
                "Give a row for each."
            )
        return 1, readings.shape[2], readings.shape[2]

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) != 3 or layout.shape[1] != layout.shape[2]:
            raise AbpError("it measures square pictures. Give those, or a --size.")
        self.side = layout.shape[1]
        self._grids = None
        self._geometry = None
        squares = (torch.arange(self.side) - self.side // 2) ** 2
        inside = squares[:, None] + squares <= (self.side // 2) ** 2
        self.register_buffer("circle", inside.float(), persistent=False)
        if self.paths and not self.from_checkpoint:
            self.angles = self._read_angles()

    def acquire(self, index: int, rng: torch.Generator) -> Tensor:
        if self.simulates:
            return (torch.arange(self.views) + torch.rand((), generator=rng)) * 180 / self.views
        degrees = (self.angles if self.angles.ndim == 1 else self.angles[index]).cpu()
        if self.axis is None:
            return degrees
        return torch.stack([degrees, torch.full_like(degrees, self.axis - self.side // 2)], 1)

    def forward(self, signals: Tensor, *degrees: Tensor) -> Tensor:
        if degrees[0].ndim == 3:
            return self._about_an_axis(signals * self.circle, degrees[0])
        if self._grids is None or self._grids.degrees is not degrees[0]:
            self._grids = _Grids(degrees[0], self.side)
        sums: Tensor = _Projection.apply(signals * self.circle, self._grids)
        return sums

    def _about_an_axis(self, pictures: Tensor, geometry: Tensor) -> Tensor:
        """geometry: [batch, views, 2], each angle and how far the axis is from the middle."""
        if not geometry.eq(geometry[:1]).all():
            pairs = zip(pictures.split(1), geometry.split(1), strict=True)
            return torch.cat([self._about_an_axis(*pair) for pair in pairs])
        kept = self._geometry
        if kept is None or kept.device != geometry.device or not kept.equal(geometry[0]):
            self._geometry = geometry[0]
            self._slices = FourierSlices(geometry[0, :, 0], float(geometry[0, 0, 1]), self.side)
        views: Tensor = _SliceProjection.apply(pictures.flatten(0, 1), self._slices)
        return views.view(*pictures.shape[:2], *views.shape[1:])

    def measure(self, data: Tensor, rng: torch.Generator, *degrees: Tensor) -> Measurements:
        return Measurements.without(self(data, *degrees) if self.simulates else data[:, None])


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"radon": Radon}
