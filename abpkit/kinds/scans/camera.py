"""A camera's noise, found in its own pictures, and a transform that makes it white and even.

Its variance is gain · (mean - offset) + read², from photons and from the electronics together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.
import torch
from torch import Tensor

from abpkit.runtime.arrays import Array

BLOCK = 8
MOST_BLOCKS = 2**15
FEWEST_BLOCKS = 200
N_SHADES = 16
FLAT_SHARE = 0.5  # Of each shade's blocks, the flattest so many tell the noise.
LEAST_CORRELATION = 0.03
MOST_CORRELATION = 0.45
LEAST_GROWTH = 1.5  # Of the variance, from dark to bright. With less, the noise is taken as even.
_ORDERS = np.add.outer(np.arange(BLOCK), np.arange(BLOCK))
_COARSE = (_ORDERS > 0) & (_ORDERS <= 2)  # Cosines in which a picture shows.
_FINE = _ORDERS >= 4  # Those that are mostly noise.
_FINEST = _ORDERS >= 9
_COSINES = np.cos(np.pi * np.arange(BLOCK) / BLOCK)


@dataclass(frozen=True)
class Camera:
    """correlations: of the noise between neighbours, down and across. ceiling: where it clips."""

    gain: float
    offset: float
    read: float
    correlations: tuple[float, float]
    ceiling: float

    @classmethod
    def of(cls, pictures: Array, correlations: tuple[float, float] | None = None) -> Self | None:
        """From [count, H, W], by the fine cosines of flat blocks (Ponomarenko et al., 2007).

        None if they are too few to tell. The `correlations` may be known.
        """
        top = float(np.nanmax(pictures))
        ceiling = top if (pictures == top).sum() > 3 else math.inf
        means, powers = _flat_blocks(pictures, ceiling)
        if len(means) < N_SHADES // 2:
            return None
        shape = (powers / powers[:, _FINE].mean(1)[:, None, None]).mean(0)
        own = _correlations(shape)
        correlations = correlations or own
        # What correlates more than the noise is the picture's detail, which the finest lack.
        has_detail = max(np.subtract(own, correlations)) > 2 * LEAST_CORRELATION
        white = powers / _spectrum(correlations, _COSINES, _COSINES)
        variances = white[:, _FINEST if has_detail else _FINE].mean(1)
        gain, offset, read = _noise_line(means, variances)
        grows = gain * (means.max() - offset) > (LEAST_GROWTH - 1) * read**2
        if not grows:
            gain, read = 0.0, math.sqrt(variances.mean())
        return cls(gain, offset, read, correlations, ceiling)

    @property
    def is_plain(self) -> bool:
        """Whether its noise is even and white as it is."""
        return not self.gain and max(self.correlations) < 2 * LEAST_CORRELATION

    def __str__(self) -> str:
        said = f"a gain of {self.gain:.3g}, an offset of {self.offset:.3g}"
        said += f" and a read noise of {self.read:.3g}"
        if any(self.correlations):
            down, across = self.correlations
            said += f". Neighbours correlate by {down:.2f} down and {across:.2f} across"
        return said

    def _anscombe(self, values: Array) -> Array:
        """The generalised transform of Murtagh, Starck and Bijaoui (1995), from zero."""
        least = 3 / 8 * self.gain**2 + self.read**2
        above = values - self.offset
        if self.gain:
            above = np.maximum(above, -least / self.gain)
        roots = np.sqrt(np.maximum(self.gain * above + least, 0))
        return np.asarray(2 * above / (roots + least**0.5))

    def stabilised(self, pictures: Tensor) -> Tensor:
        """[..., H, W], with white noise of variance 1."""
        return self._coloured(self._anscombe(pictures.numpy()), -0.5)

    def restored(self, estimates: Tensor) -> Tensor:
        """The shades under which the stabilised values would have these means.

        That undoes the transform's bias (Mäkitalo and Foi, 2013). It also counts a clipped value
        as "at least", since brighter shades are what would give more of them.
        """
        shades, expected = self._expectations
        even = self._coloured(estimates.numpy(), 0.5).numpy()
        return torch.from_numpy(np.interp(even, expected, shades)).float()

    def restored_spread(self, spread: Tensor, estimates: Tensor) -> Tensor:
        shades, expected = self._expectations
        colour = math.sqrt(math.prod(1 + 2 * each for each in self.correlations))
        even = self._coloured(estimates.numpy(), 0.5).numpy()
        reach = colour * spread.numpy()
        low, high = (np.interp(even + side * reach, expected, shades) for side in (-1, 1))
        return torch.from_numpy((high - low) / 2).float()

    def _coloured(self, pictures: Array, power: float) -> Tensor:
        if any(self.correlations):
            down, across = (np.cos(np.pi * np.arange(n) / n) for n in pictures.shape[-2:])
            gaps = np.isnan(pictures)
            cosines = scipy.fft.dctn(np.where(gaps, np.nanmean(pictures), pictures), axes=(-2, -1))
            cosines *= _spectrum(self.correlations, down, across) ** power
            pictures = np.where(gaps, np.nan, scipy.fft.idctn(cosines, axes=(-2, -1)))
        return torch.from_numpy(pictures).float()

    @cached_property
    def _expectations(self) -> tuple[Array, Array]:
        """Some shades, and the mean of each one's stabilised values."""
        unit = self.gain or self.read
        shades = self.offset + unit * np.sinh(np.linspace(-8, 16, 2000))
        if math.isfinite(self.ceiling):
            deviation = math.sqrt(self.gain * (self.ceiling - self.offset) + self.read**2)
            shades = shades[shades < self.ceiling + 2 * deviation]
        quantiles = (np.arange(64) + 0.5) / 64
        values = shades[:, None, None] + self.read * scipy.special.ndtri(quantiles[4::8] - 1 / 128)
        if self.gain:
            photons = np.maximum(shades - self.offset, 1e-9)[:, None] / self.gain
            few = scipy.stats.poisson.ppf(quantiles, np.minimum(photons, 50))
            counts = np.where(
                photons < 50, few, photons + photons**0.5 * scipy.special.ndtri(quantiles)
            )
            values = values + self.gain * (counts - counts.mean(1, keepdims=True))[..., None]
        expected = self._anscombe(np.minimum(values, self.ceiling)).mean((1, 2))
        expected = np.maximum.accumulate(expected)
        # All shades far below the offset give the least value, and the last of them is the nearest.
        first = int(np.searchsorted(expected, expected[0] + 1e-6)) - 1
        return shades[first:], expected[first:]


@dataclass(frozen=True)
class Cameras:
    """One for each channel of [count, channels, H, W] pictures, as each may have its own gain."""

    each: list[Camera]

    @classmethod
    def of(cls, pictures: Array) -> Self | None:
        """A channel that is too small or too flat to tell has that of all together."""
        found = [Camera.of(channel) for channel in pictures.swapaxes(0, 1)]
        if len(told := [camera.correlations for camera in found if camera]) > 1:
            # One scanner made them all, and a picture's detail can only add to a correlation.
            down, across = np.min(told, 0).tolist()
            found = [Camera.of(channel, (down, across)) for channel in pictures.swapaxes(0, 1)]
        shared = None if all(found) else Camera.of(pictures.reshape(-1, *pictures.shape[2:]))
        each = [camera for own in found if (camera := own or shared)]
        return cls(each) if len(each) == len(found) else None

    @property
    def is_plain(self) -> bool:
        reads = [camera.read for camera in self.each]
        return (
            all(x.is_plain for x in self.each) and max(reads) ** 2 < LEAST_GROWTH * min(reads) ** 2
        )

    def __str__(self) -> str:
        if len(self.each) == 1:
            return str(self.each[0])
        return "; ".join(f"in channel {n}, {camera}" for n, camera in enumerate(self.each, start=1))

    def _by_channel(self, method: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        found = (method(x, *(own[:, n] for own in tensors)) for n, x in enumerate(self.each))
        return torch.stack(list(found), 1)

    def stabilised(self, pictures: Tensor) -> Tensor:
        return self._by_channel(Camera.stabilised, pictures)

    def restored(self, estimates: Tensor) -> Tensor:
        return self._by_channel(Camera.restored, estimates)

    def restored_spread(self, spread: Tensor, estimates: Tensor) -> Tensor:
        return self._by_channel(Camera.restored_spread, spread, estimates)


def _flat_blocks(pictures: Array, ceiling: float) -> tuple[Array, Array]:
    """For each of some shades: its mean, and [8, 8], the mean square cosines of its flat blocks."""
    windows = np.lib.stride_tricks.sliding_window_view(pictures, (BLOCK, BLOCK), (1, 2))
    stride = max(BLOCK // 2, math.isqrt(pictures.size // MOST_BLOCKS))
    blocks = windows[:, ::stride, ::stride].reshape(-1, BLOCK, BLOCK).astype(float)
    blocks = blocks[(blocks.max((1, 2)) < ceiling) & (np.ptp(blocks, axis=(1, 2)) > 0)]
    if len(blocks) < FEWEST_BLOCKS:
        return np.empty(0), np.empty(0)
    powers = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2
    means = blocks.mean((1, 2))
    # More of the shades are bright ones, which are rare.
    edges = (len(means) * (1 - np.linspace(1, 0, N_SHADES + 1) ** 2)).astype(int)
    groups = [group for group in np.split(means.argsort(), edges[1:-1]) if len(group) >= 8]
    flats = [
        group[powers[group][:, _COARSE].sum(1).argsort()[: int(FLAT_SHARE * len(group))]]
        for group in groups
    ]
    return np.array([means[x].mean() for x in flats]), np.array([powers[x].mean(0) for x in flats])


def _spectrum(correlations: tuple[float, float], down: Array, across: Array) -> Array:
    """Of noise in which only neighbours correlate, at the cosines of some frequencies."""
    return np.outer(1 + 2 * correlations[0] * down, 1 + 2 * correlations[1] * across)


def _correlations(powers: Array) -> tuple[float, float]:
    """Those whose spectrum is most like these powers, in the fine cosines."""
    tried = np.arange(0, MOST_CORRELATION + 0.005, 0.01).tolist()

    def misfit(pair: tuple[float, float]) -> float:
        return float(np.log(powers / _spectrum(pair, _COSINES, _COSINES))[_FINE].var())

    down, across = min(((a, b) for a in tried for b in tried), key=misfit)
    return down * (down >= LEAST_CORRELATION), across * (across >= LEAST_CORRELATION)


def _noise_line(means: Array, variances: Array) -> tuple[float, float, float]:
    """The gain, the offset and the read noise, by Theil and Sen's line.

    Only gain · offset - read² can be told from a picture. So the offset is its darkest shade, or
    lower if that has photons' noise already.
    """
    gain = max(float(scipy.stats.theilslopes(variances, means)[0]), 0.0)
    darkest = float(means.min())
    floor = float(np.median((variances - gain * (means - darkest))[: len(means) // 3]))
    floor = max(floor, 0.25 * float(variances.min()))
    if gain and floor > 4 * gain**2 and darkest > 0:
        drop = min(darkest, floor / gain)
        return gain, darkest - drop, math.sqrt(max(floor - gain * drop, 1e-6 * floor))
    return gain, darkest, math.sqrt(floor)
