"""Undersampled MRI: Y = M F (S · f), for a sampling pattern M and any coil sensitivities S."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, fft

from abpkit.plugin import AbpError, Layout, Measurements, Sensor, hookimpl, read_array

CENTRE_SHARE = 0.08  # Of the columns. A simulation always samples these.
REAL_ENOUGH = 0.05  # How far from Hermitian the middle of a real picture's k-space may be.
LARGEST_COILS = 2**28  # Values in the file of sensitivities.
_AXES = (-2, -1)


class Fourier(Sensor):
    """K-space, 0 or NaN where unsampled: fourier, fourier:coils=S.npy or fourier:simulate=4.

    DATA is complex [examples, H, W] or [examples, coils, H, W], from an orthonormal transform.
    Sensitivities are estimated, or given as [coils, H, W] or for each example. A simulation takes
    one in so many columns of clean pictures. A signal has one channel, or two if it is complex.
    """

    scans = True
    coils: Tensor  # [coils, H, W, 2], if all examples share them.

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        match = re.fullmatch(r"|simulate=([1-9][0-9]?(?:\.[0-9]+)?)|coils=(.+)", arguments)
        if not match:
            raise AbpError("write fourier, fourier:coils=S.npy or fourier:simulate=4.")
        self.acceleration = float(match[1] or 0)
        self.simulates = bool(match[1])
        self.reads_measurements = not match[1]
        self.paths = [Path(match[2]).expanduser()] if match[2] else []
        self.register_buffer("coils", torch.empty(0))

    @property
    def preparation(self) -> dict[str, Any]:
        return {} if self.paths else {"instrument": "mri"}

    def _sensitivities(self) -> NDArray[Any]:
        if self.from_checkpoint:
            if not len(self.coils):
                raise AbpError("each example had its own coils. Give --obs with DATA's.")
            return torch.view_as_complex(self.coils.cpu()).numpy()
        maps = read_array(self.paths[0], real=False)
        if maps.size > LARGEST_COILS:
            raise AbpError(f"{self.paths[0]} has over {LARGEST_COILS:,} values. Split DATA.")
        return maps

    def inspect(self, readings: NDArray[Any]) -> tuple[int, ...]:
        if readings.dtype.kind != "c":
            raise AbpError(
                "DATA is not complex. Give k-space, or for clean pictures fourier:simulate=4."
            )
        if readings.ndim != 3 + len(self.paths) or min(readings.shape[-2:]) < 8:
            raise AbpError(
                f"DATA has shape {readings.shape}. Give [examples, H, W], or "
                "[examples, coils, H, W] with fourier:coils=S.npy."
            )
        if self.paths and (shape := self._sensitivities().shape) not in (
            readings.shape,
            readings.shape[1:],
        ):
            raise AbpError(f"the coils have shape {shape}. Give {readings.shape[1:]}, as DATA has.")
        some = np.ma.filled(readings[:: -(-len(readings) // 16)], np.nan)
        some = np.where(some == 0, np.nan, some)
        middle = _middle(some)
        corner = _middle(np.fft.fftshift(some, _AXES))
        if np.nansum(np.abs(corner) ** 2) > 4 * np.nansum(np.abs(middle) ** 2):
            raise AbpError(
                "the centre of k-space lies in the corner. "
                "Move it with numpy.fft.fftshift over the last two axes."
            )
        unlike = np.abs(middle - middle[..., ::-1, ::-1].conj())
        paired = np.abs(middle)[~np.isnan(unlike)].sum()
        is_real = not self.paths and np.nansum(unlike) < REAL_ENOUGH * paired
        return (1 if is_real else 2, *readings.shape[-2:])

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) != 3 or layout.shape[0] > 2:
            raise AbpError("it measures grey pictures. Give those.")
        if self.paths and not self.from_checkpoint and (maps := self._sensitivities()).ndim == 3:
            self.coils = torch.view_as_real(_complex(maps))

    def acquire(self, index: int, rng: torch.Generator) -> Tensor | None:
        own = self.paths and not len(self.coils)
        return _complex(self._sensitivities()[index]) if own else None

    def forward(self, signals: Tensor, *coils: Tensor) -> Tensor:
        pictures = signals if signals.shape[1] == 1 else torch.complex(*signals.chunk(2, 1))
        if coils and coils[0].ndim == 6:  # [batch, layers, coils, H, W, 2], for a folded object.
            maps = torch.view_as_complex(coils[0])
            pictures = (pictures.view(len(maps), -1, 1, *maps.shape[3:]) * maps).sum(1)
        elif coils or len(self.coils):
            pictures = pictures * (coils[0] if coils else torch.view_as_complex(self.coils))
        spectrum: Tensor = fft.fftshift(
            fft.fft2(fft.ifftshift(pictures, _AXES), norm="ortho"), _AXES
        )
        return spectrum

    def measure(self, data: Tensor, rng: torch.Generator, *coils: Tensor) -> Measurements:
        if not self.simulates:
            data = data if data.ndim == 4 else data[:, None]
            # Where gaps are not NaN, they are exact zeros in every coil.
            is_unmarked = ~data.isnan().flatten(1).any(1).view(-1, 1, 1, 1)
            return Measurements.without(data, (data == 0).all(1, keepdim=True) & is_unmarked)
        width = data.shape[3]
        always = max(2, round(CENTRE_SHARE * width))
        turns = torch.rand(len(data), 1, 1, width, generator=rng)
        turns.narrow(3, width // 2 - always // 2, always).fill_(-1)
        skipped = turns.argsort().argsort() >= max(always, round(width / self.acceleration))
        return Measurements.without(self(data), skipped)


def _complex(maps: NDArray[Any]) -> Tensor:
    return torch.from_numpy(np.nan_to_num(np.array(maps, np.complex64)))


def _middle(spectra: NDArray[Any]) -> NDArray[Any]:
    down, across = (slice(side // 2 - 2, side // 2 + 3) for side in spectra.shape[-2:])
    return spectra[..., down, across]


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"fourier": Fourier}
