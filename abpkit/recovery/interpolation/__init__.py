"""Estimate a signal from its measurements without learning anything.

A signal is taken to be some first guess plus a Gaussian process (kriging). That gives the
baseline, the start of training, and the detail that a recovery adds to f(Z).
"""

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.observation import Sensor
from abpkit.recovery.interpolation.decoding import Decoder
from abpkit.recovery.interpolation.gaps import bridge, free_in_gaps, krige, push_pull
from abpkit.recovery.interpolation.steering import steer

__all__ = ["Interpolator", "push_pull"]

_CHUNK_VALUES = 2**18  # Working on this many at once stays in the cache.
_CHUNK_DECODED = 2**21  # A sensor's matrix is read once for each chunk, so these are larger.


class Interpolator:
    """Finds the signals nearest to a guess that agree with their measurements.

    length: over how many positions the difference from the guess is smooth.
    steered: in pictures, let it be smooth along edges and not across them.
    """

    def __init__(self, sensor: Sensor, length: float, steered: bool = False) -> None:
        self.length, self.steered = length, steered
        self.decoder = None if sensor.direct else Decoder(sensor, length)

    def __call__(self, measurements: Measurements, around: Tensor) -> Tensor:
        """around: [examples, channels, ...], the guess. Each example is treated alone."""
        size = (_CHUNK_DECODED if self.decoder else _CHUNK_VALUES) // around[0].numel() + 1
        solve = self._decode if self.decoder else self._fill
        chunks = (slice(start, start + size) for start in range(0, len(around), size))
        return torch.cat([solve(measurements[rows], around[rows]) for rows in chunks])

    def _fill(self, measurements: Measurements, around: Tensor) -> Tensor:
        values, mask = measurements.values, measurements.mask
        if mask is None:
            return values
        residual = (values - around).where(mask, 0)
        if residual.ndim == 3:
            residual = bridge(residual, mask, self.length)
        elif residual.ndim == 4 and self.steered:
            residual = krige(residual, mask, self.length, iterations=5)
            residual = steer(residual, around, self.length, free_in_gaps(mask))
        elif residual.ndim == 4:
            residual = krige(residual, mask, self.length, iterations=12)
        return values.where(mask, around + residual)

    def _decode(self, measurements: Measurements, around: Tensor) -> Tensor:
        assert self.decoder
        signals = self.decoder(measurements, around)
        if self.steered and around.ndim == 4 and (free := self.decoder.free(measurements, around)):
            residual = steer(signals - around, around, self.length, free, coloured=True)
            signals = self.decoder(measurements, around + residual)
        return signals
