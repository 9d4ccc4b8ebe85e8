"""The fine detail of a texture or a sound that f(Z) leaves out, as stationary Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

_BANDS = {1: 1024, 2: 16}  # Along each axis, by the number of axes.


class Grain(nn.Module):
    """Independent noises, each with its own spectrum, mixed into the channels."""

    mixing: Tensor
    power: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mixing", torch.empty(0))
        self.register_buffer("power", torch.empty(0))

    def fit(self, residual: Tensor, observed: Tensor) -> None:
        """Match the spectrum of Y - f(Z), which is [examples, channels, ...]."""
        residual = residual * observed / observed.float().mean().sqrt()
        values = residual.movedim(1, -1).flatten(0, -2)
        self.mixing = torch.linalg.eigh(values.T @ values).eigenvectors
        parts = (residual.movedim(1, -1) @ self.mixing).movedim(-1, 1)
        axes = list(range(2, residual.ndim))
        power = torch.fft.fftn(parts, dim=axes, norm="ortho").abs().square().mean(0, keepdim=True)
        bands = [_BANDS[len(axes)]] * len(axes)
        self.power = functional.interpolate(torch.fft.fftshift(power, axes), bands, mode="area")[0]

    def add_to(self, signal: Tensor, rng: torch.Generator) -> Tensor:
        """[channels, ...] plus noise that wraps around. Before `fit`, there is none."""
        for power, colour in zip(self.power.cpu(), self.mixing.cpu().t(), strict=True):
            noise = _noise(power, signal.shape[1:], rng)
            signal.addcmul_(colour.view(-1, *[1] * noise.ndim), noise)
        return signal


def _noise(power: Tensor, size: Sequence[int], rng: torch.Generator) -> Tensor:
    mode = "linear" if len(size) == 1 else "bilinear"
    gain = functional.interpolate(power[None, None], tuple(size), mode=mode)[0, 0].sqrt_()
    spectrum = torch.fft.rfftn(torch.randn(*size, generator=rng))
    spectrum *= torch.fft.ifftshift(gain)[..., : spectrum.shape[-1]]
    noise: Tensor = torch.fft.irfftn(spectrum, tuple(size))
    return noise
