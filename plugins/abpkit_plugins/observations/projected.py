"""Y = S f(Z) + ε, for a known matrix S (experiment 6)."""

import math
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.plugin import AbpError, Layout, Measurements, Sensor, hookimpl, read_array

MAX_ENTRIES = 2**29


class Projected(Sensor):
    """Linear measurements: projected:k1000 simulates them, projected:matrix=S.npy reads them.

    S is [measurements, H·W·C]. It is scaled so that its rows have a mean square length of 1,
    and the measurements with it, so that σ means what it does for a pixel.
    """

    matrix: Tensor
    scale: Tensor

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        match = re.fullmatch("k([1-9][0-9]{0,8})|matrix=(.+)", arguments)
        if not match:
            raise AbpError("this is malformed. Write projected:k1000 or projected:matrix=S.npy.")
        self.count = int(match[1] or 0)
        self.path = Path(match[2] or "").expanduser()
        self.simulates = bool(self.count)
        self.reads_measurements = not self.count

    def _columns(self) -> int:
        shape = read_array(self.path).shape
        if len(shape) != 2:
            raise AbpError(f"{self.path} has shape {shape}. Give [measurements, H·W·C].")
        return int(shape[1])

    def signal_shape(self, axes: int, size: tuple[int, int] | None) -> tuple[int, ...]:
        columns = self._columns()
        if axes == 0:
            return (columns,)
        for channels in (3, 1):
            height, width = size or (math.isqrt(columns // channels),) * 2
            if channels * height * width == columns:
                return channels, height, width
        raise AbpError(
            f"{self.path} has {columns} columns, which is no grey or colour picture of "
            f"{'that size' if size else 'equal sides'}. Give the pictures' --size WxH."
        )

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        columns = math.prod(layout.shape)
        if self.from_checkpoint:
            matrix = torch.ones(1, columns)  # The checkpoint's own takes its place.
        elif self.count * columns > MAX_ENTRIES:
            raise AbpError(
                f"its matrix would have over {MAX_ENTRIES:,} entries. Lower k or --size."
            )
        elif self.simulates:
            matrix = torch.randn(self.count, columns, generator=rng)
        elif self._columns() != columns:
            raise AbpError(
                f"{self.path} needs {columns} columns, one for each of a signal's values."
            )
        else:
            matrix = torch.from_numpy(np.array(read_array(self.path), dtype=np.float32))
        scale = matrix.square().sum(1).mean().rsqrt()
        if not 0 < scale < math.inf:
            raise AbpError(f"{self.path} is all zero, or not finite. Check how it was saved.")
        self.register_buffer("scale", scale)
        self.register_buffer("matrix", matrix.mul_(scale))

    def forward(self, signals: Tensor, *_: Tensor) -> Tensor:
        return (signals.movedim(1, -1).flatten(1) @ self.matrix.T)[:, None]

    def measure(self, data: Tensor, rng: torch.Generator, *_: Tensor) -> Measurements:
        if self.simulates:
            return super().measure(data, rng)
        if data.shape[1:] != self.matrix.shape[:1]:
            raise AbpError(
                f"an example of DATA has shape {tuple(data.shape[1:])}, but the matrix has "
                f"{len(self.matrix)} rows. Give S·y, one row an example."
            )
        return Measurements.without(self.scale * data[:, None])


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"projected": Projected}
