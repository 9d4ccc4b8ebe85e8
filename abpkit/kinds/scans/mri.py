"""From k-space as a scanner writes it to measurements, with their coils and their noise."""

import logging
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from abpkit.data.stack import Stack
from abpkit.kinds.scans import espirit, looks
from abpkit.kinds.scans.schema import ScanSchema
from abpkit.media.base import Prepared
from abpkit.media.formats import Facts
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning

MOST_COILS = 128
KEPT_COILS = 16  # More are mixed down to so many.
OUTER_SHARE = 0.1  # Of the samples. The outermost are mostly noise.
WHITENING_RIDGE = 0.1
EMPTY_MIDDLE = 0.1  # With so little of its edge's power, a picture's halves are swapped.
COHERENT = 0.8
EXTREME = 1e6
_AXES = (-2, -1)

log = logging.getLogger("abpkit")


def to_pictures(kspace: Tensor, axes: tuple[int, ...] = _AXES) -> Tensor:
    pictures: Tensor = fft.fftshift(
        fft.ifftn(fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes
    )
    return pictures


def to_kspace(pictures: Tensor, axes: tuple[int, ...] = _AXES) -> Tensor:
    kspace: Tensor = fft.fftshift(
        fft.fftn(fft.ifftshift(pictures, axes), dim=axes, norm="ortho"), axes
    )
    return kspace


def as_slices(array: Array) -> Array:
    """The [slices, coils, H, W] of an array whose axes have no names."""
    if array.dtype.kind != "c":
        raise AbpError(
            "DATA is not complex. Give k-space, or for clean pictures fourier:simulate=4."
        )
    if not 2 <= array.ndim <= 4:
        raise AbpError(f"DATA has shape {array.shape}. Give [slices, coils, H, W], or fewer axes.")
    if array.ndim > 2 and array.shape[-1] < min(array.shape[-3:-1]) / 2:
        array = np.moveaxis(array, -1, -3)
    if array.ndim != 3:
        return array[(None,) * (4 - array.ndim)]
    if not _are_coils(array):
        return array[:, None]
    log.info(f"The axis of {len(array)} is taken for coils. For slices, give [slices, 1, H, W].")
    return array[None]


def _are_coils(array: Array) -> bool:
    """Coils are sampled alike, and see the same fine detail."""
    if not 1 < len(array) <= MOST_COILS or np.ma.is_masked(array) or np.isnan(array).any():
        return False
    kspace = torch.from_numpy(np.array(array / _unit_of(array), np.complex64))
    is_zero = kspace == 0
    if (is_zero != is_zero.all(0)).float().mean() > 0.02:
        return False
    middle = kspace[:, 1 - kspace.shape[1] % 2 :, 1 - kspace.shape[2] % 2 :]
    is_real = (middle - middle.flip(_AXES).conj()).abs().sum() < 0.5 * middle.abs().sum()
    if is_real or is_zero.all(0).float().mean() > 0.1:
        return not is_real
    pictures = to_pictures(kspace * looks.radii(kspace.shape[1:]))
    tiles = pictures.unfold(1, 8, 8).unfold(2, 8, 8).flatten(3).permute(1, 2, 0, 3)
    powers = torch.linalg.svdvals(tiles).square()
    by_chance = (1 + (len(array) / 64) ** 0.5) ** 2 / len(array)
    return bool(powers[..., 0].sum() / powers.sum() > min(COHERENT, 1.5 * by_chance + 0.2))


@dataclass(frozen=True)
class Slice:
    """One slice's [coils, H, W] `kspace`, which is zero where it was not `sampled`."""

    kspace: Tensor
    sampled: Tensor

    @classmethod
    def of(cls, numbers: Array, kept: list[float], unit: float) -> "Slice":
        """Some numbers over a `unit`. A share of each axis is `kept`, and the rest is cut off."""
        kspace = torch.from_numpy(np.array(np.ma.filled(numbers, np.nan) / unit, np.complex64))
        if kspace.isinf().any():
            raise AbpError("it holds infinite values. Make them zero, which is not measured.")
        is_gap = kspace.isnan()
        sampled = ~is_gap.any(0) if is_gap.any() else (kspace != 0).any(0)
        kspace = kspace.where(sampled, 0)
        for axis, share in zip(_AXES, kept, strict=True):
            length = kspace.shape[axis]
            if (wanted := round(share * length)) < length:
                pictures = to_pictures(kspace, (axis,))
                kspace = to_kspace(
                    pictures.narrow(axis, length // 2 - wanted // 2, wanted), (axis,)
                )
                sampled = sampled.index_select(axis, torch.arange(wanted) * length // wanted)
                kspace = kspace * sampled
        return cls(kspace, sampled)

    def swapped_axes(self) -> list[int]:
        """The axes along which the object lies about the picture's edge, and not its middle."""
        blur = (-((looks.radii(self.sampled.shape) / 0.1) ** 2)).exp()
        power = to_pictures(self.kspace * blur).abs().square().sum(0)
        swapped = []
        for axis in _AXES:
            profile = power.sum(-3 - axis)
            reach = max(1, len(profile) // 20)
            edge, middle = (
                x.roll(reach)[: 2 * reach].mean() for x in (profile, fft.fftshift(profile))
            )
            if middle < EMPTY_MIDDLE * edge and edge > profile.mean():
                swapped.append(axis)
        return swapped

    def centred(self, axes: list[int]) -> "Slice":
        kspace = self.kspace
        for axis in axes:
            length = kspace.shape[axis]
            turns = (torch.arange(length) - length // 2) * (length // 2) % length / length
            ramp = torch.exp(-2j * math.pi * turns)
            kspace = kspace * ramp.view(-1, *[1] * (-1 - axis))
        return Slice(kspace, self.sampled)

    def compressed(self, like: "Slice") -> "Slice":
        """With its coils mixed down to those that matter most in a slice `like` it."""
        if len(self.kspace) <= KEPT_COILS:
            return self
        samples = like.kspace[:, like.sampled]
        axes = torch.linalg.eigh(samples @ samples.mH).eigenvectors[:, -KEPT_COILS:]
        return Slice(torch.einsum("ab,ayx->byx", axes.conj(), self.kspace), self.sampled)

    def noise_covariance(self) -> Tensor:
        """The [coils, coils] covariance of the noise, from the outermost samples."""
        radii = looks.radii(self.sampled.shape)[self.sampled]
        count = max(round(OUTER_SHARE * len(radii)), 20 * len(self.kspace))
        outer = self.kspace[:, self.sampled][:, radii.argsort(stable=True)[-count:]]
        return outer @ outer.mH / outer.shape[1]

    def maps(self) -> tuple[Tensor, Tensor]:
        region = espirit.calibration_region(self.kspace, self.sampled)
        height, width = self.sampled.shape
        return espirit.sensitivities(region / region.abs().max(), (height, width))

    @property
    def readings(self) -> Tensor:
        """The slice as [1, coils, H, W, 2], with NaN where it was not sampled."""
        return torch.view_as_real(self.kspace).masked_fill(~self.sampled[..., None], torch.nan)[
            None
        ]


def _fullest(values: Any) -> int:
    """The number of a slice near the middle that is not empty."""
    for index in sorted(range(len(values)), key=lambda index: abs(index - len(values) // 2)):
        if np.nan_to_num(np.ma.filled(values[index], 0)).any():
            return index
    raise AbpError("all of its k-space is zero. Give the scan's own file.")


def _unit_of(numbers: Array) -> float:
    """1, unless the values are so large or so small that their squares would leave float32."""
    peak = float(np.nanmax(np.abs(np.ma.filled(numbers, 0))))
    return 1.0 if not 0 < peak < math.inf or 1 / EXTREME < peak < EXTREME else peak


class Scan:
    """[slices, coils, H, W] values, all centred as the middle slice needs, and over a `unit`."""

    def __init__(self, values: Any, facts: Facts, unit: float | None = None) -> None:
        self.values = values
        self.calibration = facts.get("calibration", values)
        self.kept = facts.get("kept", [1.0, 1.0])
        self.middle = _fullest(values)
        self.unit = unit or _unit_of(values[self.middle])
        probe = Slice.of(values[self.middle], self.kept, _unit_of(values[self.middle]))
        looks.check_kspace(probe.kspace)
        self.swapped = probe.swapped_axes()
        if self.swapped:
            log.info(
                "The object lay about the edges, as after one fftshift too few. It is centred."
            )
        if min(self.kept) < 1:
            log.info("The readout's oversampling is cut off.")

    def slice(self, index: int) -> Slice:
        one = Slice.of(self.values[index], self.kept, self.unit).centred(self.swapped)
        if not one.sampled.any():
            message = f"Slice {index}, counted from 0, has no samples. Its picture is zero."
            warnings.warn(message, AbpWarning, stacklevel=1)
        return one

    def with_its_reference(self, index: int) -> tuple[Slice, Slice]:
        """A slice, and the one that shows its coils. Both are compressed alike."""
        one = reference = self.slice(index)
        if self.calibration is not self.values:
            reference = Slice.of(self.calibration[index], self.kept, self.unit).centred(
                self.swapped
            )
        return one.compressed(one), reference.compressed(one)


def one_coil(values: Any, facts: Facts, learned: ScanSchema | None) -> tuple[Array, float]:
    """The [slices, H, W] readings of one coil, NaN where it was not sampled, and their unit."""
    scan = Scan(values, facts, learned.scale if learned else None)
    readings = Stack(scan.slice(index).readings[:, 0] for index in range(len(values)))
    return readings.as_array().view(np.complex64)[..., 0], scan.unit


def prepare_coils(values: Any, facts: Facts, learned: ScanSchema | None) -> Prepared:
    """Prepare [slices, coils, H, W] values, as a model's `learned` schema says if there is one.

    The coils' noise is whitened, and each slice's sensitivities are its acquisition. Where the
    object folds over, a signal has two pictures, one below the other, each with its own.
    """
    if values.shape[1] > MOST_COILS:
        raise AbpError(f"it has {values.shape[1]} coils. Give [slices, coils, H, W].")
    scan = Scan(values, facts, learned.scale if learned else None)
    middle, its_reference = scan.with_its_reference(scan.middle)
    n_layers = learned.layers if learned else 1 + espirit.is_folded(its_reference.maps()[1])
    readings = Stack(is_read_once=True)
    coils = Stack(is_read_once=True)
    noises = []
    for index in range(len(values)):
        one, reference = scan.with_its_reference(index)
        if not one.sampled.any():
            readings.append(one.readings)
            coils.append(torch.zeros(1, n_layers, *one.kspace.shape, 2))
            continue
        vectors, eigenvalues = reference.maps()
        maps = (vectors * (eigenvalues > espirit.LEAST_EIGENVALUE)[:, None])[:n_layers]
        whitener, noise = _whitening(one.noise_covariance(), maps[0])
        whitened = torch.einsum("ab,byx->ayx", whitener, one.kspace)
        readings.append(Slice(whitened, one.sampled).readings)
        coils.append(torch.view_as_real(torch.einsum("ab,lbyx->layx", whitener, maps))[None])
        noises.append(noise)
    height, width = middle.sampled.shape
    noise = float(np.median(noises))
    sampled = float(middle.sampled.float().mean())
    log.info(
        f"DATA is MRI from {values.shape[1]} coils, with {sampled:.0%} of k-space sampled and "
        f"noise of about {noise * scan.unit:.3g}. ESPIRiT gave the coils' sensitivities."
    )
    if n_layers > 1:
        log.info("The object is wider than the field of view, so each pixel has two of them.")
    own = ScanSchema(scan.unit, complex=True, layers=int(n_layers), noise=noise)
    return Prepared(readings, coils, (2, n_layers * height, width), own, is_complex=True)


def _whitening(covariance: Tensor, maps: Tensor) -> tuple[Tensor, float]:
    """A mix of the coils whose noise is white, and the deviation of each part of that noise.

    It is scaled so that the sensitivities still have a norm of about 1.
    """
    variances, axes = torch.linalg.eigh(covariance)
    variances = variances.clamp(min=0) + WHITENING_RIDGE * variances.mean() + 1e-30
    whitener = (axes / variances.sqrt()) @ axes.mH
    inside = maps.flatten(1)
    gain = float((whitener @ inside).norm() / inside.norm().clamp(min=1e-30)) or 1.0
    left = torch.linalg.eigvalsh(whitener @ covariance @ whitener.mH).median().clamp(min=0)
    return whitener / gain, float((left / 2).sqrt()) / gain
