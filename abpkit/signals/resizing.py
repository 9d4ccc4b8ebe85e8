"""Take a picture to the model's size, without mixing hidden and observed pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.tensors import crop_centre


def resize(pictures: Tensor, size: Sequence[int]) -> Tensor:
    """Some pictures on [0, 1] at another size, by bicubic interpolation."""
    if pictures.shape[2:] == tuple(size):
        return pictures
    return functional.interpolate(pictures, tuple(size), mode="bicubic", antialias=True).clamp(0, 1)


def with_channels(picture: Tensor, channels: int) -> Tensor:
    """A [channels, H, W] picture in grey from colour, or the reverse."""
    if len(picture) == channels:
        return picture
    return picture.mean(0, keepdim=True).expand(channels, -1, -1)


def view(picture: Tensor, size: Sequence[int], fit: str) -> Tensor:
    """A view of the part of [channels, H, W] that the model sees, as a batch of one."""
    if fit == "stretch":
        return picture[None]
    scale = min(have / want for have, want in zip(picture.shape[1:], size, strict=True))
    return crop_centre(picture[None], [max(1, round(side * scale)) for side in size])


def shrink(picture: Tensor, size: Sequence[int], fit: str) -> Tensor:
    """A picture at a size. With gaps, a pixel averages the observed ones under it, or is NaN."""
    window = view(picture, size, fit)
    observed = ~window.isnan()
    if observed.all():
        return resize(window, size)[0]
    total = functional.adaptive_avg_pool2d(window.nan_to_num(), (size[0], size[1]))
    return (total / functional.adaptive_avg_pool2d(observed.float(), (size[0], size[1])))[0]


def resample_periodic(signal: Tensor, size: Sequence[int]) -> Tensor:
    """One period of a signal at another size, by cutting or padding its spectrum."""
    for axis, side in enumerate(size, start=1):
        if signal.shape[axis] != side:
            spectrum = torch.fft.rfft(signal, dim=axis, norm="forward")
            signal = torch.fft.irfft(spectrum, side, dim=axis, norm="forward")
    return signal
