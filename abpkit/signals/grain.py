"""The fine detail of a texture, a sound or a video that f(Z) leaves out, as Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

# Both by the signal's number of axes.
_BANDS = {1: 1024, 2: 16}
_NEIGHBOURHOOD = {1: 65, 2: 5}
_MEAN_ROOT = 0.822  # Of |x|, for a standard normal x.
_SOLID = 0.25  # The energy of missed motion that goes unseen, as a share of that which f(Z) has.


class Grain(nn.Module):
    """Independent noises, each with its own spectrum, mixed into the channels.

    Their level is `rest`, plus `gain` times how busy f(Z) is nearby. An even level would spread a
    fire's cracks into hiss, and dust a texture's flat parts.
    """

    mixing: Tensor
    power: Tensor
    rest: Tensor
    gain: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("mixing", "power", "rest", "gain"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, generated: Tensor, residual: Tensor, observed: Tensor) -> None:
        """Match Y - f(Z) where it is observed. All are [examples, channels, ...]."""
        residual = residual * observed
        busy = _busyness(generated)
        self.rest, self.gain = _fit_level(
            busy.expand_as(residual)[observed], residual[observed].abs()
        )
        self._fit_spectrum(residual / (self.rest + self.gain * busy), observed)

    def fit_frames(self, generated: Tensor, residual: Tensor, observed: Tensor) -> None:
        """Match the part of a video's residual that is new in each frame, pixel by pixel.

        Where f(Z) has nearly all of the motion there is none, as it would lie on solid things.
        """
        observed = observed[1:] & observed[:-1]
        flicker, motion = (x.diff(dim=0) * observed / 2**0.5 for x in (residual, generated))
        count = observed.sum((0, 1)).clamp(min=1)
        # From square roots, so that a thing that passes now and then is not taken for noise.
        missed = (flicker.abs().sqrt().sum((0, 1)) / count / _MEAN_ROOT) ** 4
        self.rest = (missed - _SOLID * motion.square().sum((0, 1)) / count).clamp(min=0).sqrt()
        self.gain, level = missed.new_zeros(()), self.rest.square().mean().sqrt()
        weights = self.rest / (flicker.square().sum((0, 1)) / count).sqrt().clamp(min=1e-6)
        self._fit_spectrum(flicker * weights / level.clamp(min=1e-9), observed)

    def _fit_spectrum(self, residual: Tensor, observed: Tensor) -> None:
        residual = residual / observed.float().mean().clamp(min=1e-6).sqrt()
        values = residual.movedim(1, -1).flatten(0, -2)
        self.mixing = torch.linalg.eigh(values.T @ values).eigenvectors
        parts = (residual.movedim(1, -1) @ self.mixing).movedim(-1, 1)
        axes = list(range(2, residual.ndim))
        power = torch.fft.fftn(parts, dim=axes, norm="ortho").abs().square().mean(0, keepdim=True)
        bands = [_BANDS[len(axes)]] * len(axes)
        self.power = functional.interpolate(torch.fft.fftshift(power, axes), bands, mode="area")[0]

    def add_to(self, signals: Tensor, rng: torch.Generator) -> None:
        """Add noise that wraps around to a batch on the CPU. Before `fit`, there is none."""
        for signal in signals if self.power.numel() else ():
            loudness = _busyness(signal[None])[0].mul_(self.gain.cpu()).add_(self.rest.cpu())
            for power, colour in zip(self.power.cpu(), self.mixing.cpu().T, strict=True):
                noise = _noise(power, signal.shape[1:], rng)
                signal.addcmul_(colour.view(-1, *[1] * noise.ndim), loudness * noise)


def _busyness(signals: Tensor) -> Tensor:
    """[batch, 1, ...]: the root mean square step between neighbours nearby, wrapping around."""
    axes = range(2, signals.ndim)
    grey = signals.mean(1, keepdim=True)
    side = _NEIGHBOURHOOD[len(axes)]
    energy = torch.zeros_like(grey)
    for axis in axes:
        energy += (grey - grey.roll(1, axis)).square_()
    for axis in axes:
        length = energy.shape[axis]
        ring = torch.arange(-(side // 2), length + side // 2, device=signals.device) % length
        energy = energy.index_select(axis, ring).unfold(axis, side, 1).mean(-1)
    return energy.sqrt_()


def _fit_level(busy: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """The line through the mean residuals of the calmer and the busier half, kept positive."""
    calm = busy <= busy.median()
    rise, run = (part[~calm].mean() - part[calm].mean() for part in (size, busy))
    gain = (rise / run).nan_to_num().clamp(min=0)
    rest = (size[calm].mean() - gain * busy[calm].mean()).clamp(min=0.05 * size.mean() + 1e-12)
    return rest, gain


def _noise(power: Tensor, size: Sequence[int], rng: torch.Generator) -> Tensor:
    mode = "linear" if len(size) == 1 else "bilinear"
    gain = functional.interpolate(power[None, None], tuple(size), mode=mode)[0, 0].sqrt_()
    spectrum = torch.fft.rfftn(torch.randn(*size, generator=rng))
    spectrum *= torch.fft.ifftshift(gain)[..., : spectrum.shape[-1]]
    noise: Tensor = torch.fft.irfftn(spectrum, tuple(size))
    return noise
