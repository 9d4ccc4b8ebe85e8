"""f(Z; W): what all generators share."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from abpkit.model.component import per_channel


class Generator(nn.Module):
    """A network between two fixed affine maps: a frame for Z, and the units of the signal.

    The frame lets training whiten and rotate Z without changing f (parameter expansion) and
    without disturbing the optimiser's state. The network's output is near [-1, 1], and becomes
    `centre + unit · output`, unless it is logits.
    """

    frame: Tensor
    origin: Tensor
    centre: Tensor
    unit: Tensor
    autocast = False  # To bfloat16.

    def __init__(
        self, network: nn.Module, shape: tuple[int, ...], latent_dim: int, logits: int
    ) -> None:
        super().__init__()
        self.network, self.shape, self.latent_dim, self.logits = network, shape, latent_dim, logits
        self.register_buffer("frame", torch.eye(latent_dim))
        self.register_buffer("origin", torch.zeros(latent_dim))
        self.register_buffer("centre", torch.zeros(shape[0]))
        self.register_buffer("unit", torch.ones(shape[0]))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        """The shape of one training example's Z."""
        return (self.latent_dim,)

    def forward(self, latents: Tensor, copies: Sequence[int] | None = None) -> Tensor:
        """[batch, channels, *size] for training-shaped latents; `copies` says whose they are."""
        return crop_centre(self.decode(latents), self.shape[1:])

    def decode(self, latents: Tensor) -> Tensor:
        """All that the network makes of these latents, uncropped."""
        inputs = (latents.movedim(1, -1) @ self.frame + self.origin).movedim(-1, 1)
        if self.autocast:
            with torch.autocast(latents.device.type, torch.bfloat16):
                output: Tensor = self.network(inputs).float()
        else:
            output = self.network(inputs)
        if self.logits:
            return output
        return per_channel(self.centre, output).addcmul(output, per_channel(self.unit, output))

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """Tell the layers that no gradient in W will be asked for. Some then have a faster way."""
        self.requires_grad_(False)
        try:
            yield
        finally:
            self.requires_grad_(True)

    def reframe(self, mean: Tensor, basis: Tensor) -> None:
        """Let Z' stand for what `mean + Z' @ basis` stood for."""
        self.origin = self.origin + mean @ self.frame
        self.frame = basis @ self.frame

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        """Start as the linear model `mean + Z @ loadings` of a cell, if the network can."""

    def interior(self, latents: Tensor) -> Tensor:
        """The part of some training-shaped latents that the data has a full say in."""
        return latents

    def to_cells(self, signals: Tensor, copy: int = 0) -> Tensor:
        """[batch, *grid, values]: the piece of each signal that each latent vector stands for."""
        return signals.flatten(1)

    def from_cells(self, cells: Tensor) -> Tensor:
        """The signals whose `to_cells` these are."""
        return cells.unflatten(1, self.shape)


def crop(signals: Tensor, start: Sequence[int], size: Sequence[int]) -> Tensor:
    """A window of the last axes."""
    for axis, (low, side) in enumerate(zip(start, size, strict=True), start=-len(size)):
        signals = signals.narrow(axis, low, min(side, signals.shape[axis] - low))
    return signals


def crop_centre(signals: Tensor, size: Sequence[int]) -> Tensor:
    """The middle of [batch, channels, ...] signals."""
    spare = [have - want for have, want in zip(signals.shape[2:], size, strict=True)]
    return crop(signals, [extra // 2 for extra in spare], size) if any(spare) else signals


def cells_needed(size: Sequence[int], stride: int) -> tuple[int, ...]:
    """How many cells of `stride` cover each side."""
    return tuple(math.ceil(side / stride) for side in size)
