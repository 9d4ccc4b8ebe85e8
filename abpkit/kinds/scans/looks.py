"""Whether some complex numbers look like Cartesian k-space with its centre in the middle."""

import warnings
from typing import Any

import torch
from torch import Tensor, fft

from abpkit.runtime.errors import AbpError, AbpWarning

MIDDLE = 0.08  # Of a side.
PEAKED = 10.0  # The greatest power along a readout, over the median.
LEVEL = 0.4  # The median power of the lines, over the greatest.
FEWEST_SPOKES = 8


def radii(size: Any) -> Tensor:
    down, across = ((torch.arange(side) - side // 2) / side for side in size)
    return torch.hypot(down[:, None], across)


def _share_in_the_middle(power: Tensor) -> float:
    return float(power[radii(power.shape) < MIDDLE].sum() / power.sum())


def check_kspace(kspace: Tensor) -> None:
    """Refuse or doubt a slice's [coils, H, W], if they would give a wrong picture."""
    power = kspace.abs().square().sum(0)
    central = _share_in_the_middle(power)
    if _share_in_the_middle(fft.fftshift(power)) > 4 * central:
        raise AbpError(
            "the centre of k-space lies in the corner. "
            "Move it with numpy.fft.fftshift over the last two axes."
        )
    for axis in (0, 1):
        along, across = (profile[profile > 0] for profile in (power.sum(axis), power.sum(1 - axis)))
        is_level = len(across) >= FEWEST_SPOKES and across.median() > LEVEL * across.max()
        if is_level and along.max() > PEAKED * along.median():
            raise AbpError(
                "every line passes through the centre of k-space, as radial spokes and spirals "
                "do. Only Cartesian k-space is read. Regrid it."
            )
    of_its_transform = _share_in_the_middle(fft.fftshift(fft.fft2(kspace).abs().square().sum(0)))
    if of_its_transform > max(2 * central, 0.4):
        message = "DATA is smooth, as coil pictures are, and is taken for k-space all the same."
        warnings.warn(f"{message} If it is pictures, give their FFT.", AbpWarning, stacklevel=1)
