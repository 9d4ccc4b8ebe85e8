"""f(Z; W): what all generators share."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.core.tensors import crop_centre, per_channel
from abpkit.model.component import Component
from abpkit.model.conditioning import Conditioning, joined
from abpkit.runtime.errors import AbpError

Copies = (
    Sequence[int] | Tensor
)  # Which copy of its example each row is. `--compile` gives a tensor.


class Generator(Component):
    """The generator f(Z; W). A subclass supplies `build`.

    Its network stands between two fixed affine maps. A frame for Z lets training whiten and rotate
    Z without changing f (parameter expansion). The output, near [-1, 1], becomes
    `centre + unit · output` in the signal's units, unless it is logits.

    axes: how many its signals have: 2 for pictures, 1 for sounds, 0 for rows. None stands for any.
    mixed_precision: the network may run in bfloat16, with its weights stored channels last.

    Examples:
        >>> class Linear(Generator):
        ...     def build(self, shape, latent_dim):
        ...         return nn.Linear(latent_dim, math.prod(shape))
        >>> generator = Linear().assemble((3, 8, 8), latent_dim=2)
        >>> generator(torch.zeros(5, 2)).shape
        torch.Size([5, 3, 8, 8])
    """

    axes: int | None = None
    mixed_precision: bool = False

    network: nn.Module
    frame: Tensor
    origin: Tensor
    centre: Tensor
    unit: Tensor
    autocast = False  # To bfloat16.
    reframes = True  # Whether training may change the frame.
    conditioning: Conditioning | None = None  # If set, each Z is followed by its condition.

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        """A network from [batch, latent_dim] to [batch, *shape].

        With a condition, `latent_dim` counts its numbers too. The output may be flat, or larger
        than `shape` along any axis but the channels'.
        """
        raise NotImplementedError

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        """Start as the linear model `mean + Z @ loadings` of the flat output, if it can."""

    def _dense_layers(self) -> list[Tensor]:
        """The `layers` of `abpkit_kernels.dense`, if the network has that form."""
        return []

    def assemble(
        self, shape: tuple[int, ...], latent_dim: int, logits: int = 0, outputs: int = 0
    ) -> Self:
        """Build the network for signals of a shape, with so many logits for each value.

        outputs: the channels of f, if the values differ in how many they need.
        """
        if self.axes not in (None, len(shape) - 1):
            made = {0: "rows of a table", 1: "sounds", 2: "pictures"}.get(self.axes, "other data")
            raise AbpError(f"it makes {made}. Choose another, or another --model.")
        self.shape = shape
        self.latent_dim = latent_dim
        self.logits = logits
        self.output_shape = (outputs or shape[0] * max(logits, 1), *shape[1:])
        self.network = self.build(self.output_shape, latent_dim + self.condition_width)
        self.register_buffer("frame", torch.eye(latent_dim))
        self.register_buffer("origin", torch.zeros(latent_dim))
        self.register_buffer("centre", torch.zeros(shape[0]))
        self.register_buffer("unit", torch.ones(shape[0]))
        return self

    @property
    def condition_width(self) -> int:
        return self.conditioning.width if self.conditioning else 0

    @property
    def latent_shape(self) -> tuple[int, ...]:
        """The shape of one training example's Z."""
        return (self.latent_dim,)

    def forward(self, latents: Tensor, copies: Copies | None = None) -> Tensor:
        """The [batch, channels, *size] output of training-shaped latents of these `copies`."""
        return crop_centre(self.decode(latents), self.shape[1:])

    def decode(self, latents: Tensor) -> Tensor:
        """All that the network makes of these latents, uncropped."""
        inputs = self._inputs(latents)
        if self.autocast:
            with torch.autocast(latents.device.type, torch.bfloat16):
                output: Tensor = self.network(inputs).float()
        else:
            output = self.network(inputs)
        if output.shape[1:] == (math.prod(self.output_shape),):
            output = output.unflatten(1, self.output_shape)
        if self.logits:
            return output
        return per_channel(self.centre, output).addcmul(output, per_channel(self.unit, output))

    def _inputs(self, latents: Tensor) -> Tensor:
        """What the network takes: Z in its frame, and then any condition."""
        if self.conditioning is None:
            return self._framed(latents)
        latents, conditions = latents.split([self.latent_dim, self.conditioning.width], 1)
        return joined(self._framed(latents), self.conditioning.standardised(conditions))

    def _framed(self, latents: Tensor) -> Tensor:
        framed = nn.functional.linear(latents.movedim(1, -1), self.frame.T, self.origin)
        return framed.movedim(-1, 1)

    def set_units(self, centre: Tensor, unit: Tensor) -> None:
        self.centre.copy_(centre)
        self.unit.copy_(unit)

    @property
    def weights(self) -> list[nn.Parameter]:
        """W: the parameters that are not frozen."""
        return [weight for weight in self.parameters() if weight.requires_grad]

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """Tell the layers that no gradient in W will be asked for. Some then have a faster way."""
        weights = self.weights
        try:
            for weight in weights:
                weight.requires_grad_(False)
            yield
        finally:
            for weight in weights:
                weight.requires_grad_(True)

    def reframe(self, mean: Tensor, basis: Tensor) -> None:
        """Let Z' stand for what `mean + Z' @ basis` stood for."""
        self.origin = self.origin + mean @ self.frame
        self.frame = basis @ self.frame

    def interior(self, latents: Tensor) -> Tensor:
        """The part of some training-shaped latents that the data has a full say in."""
        return latents

    def to_cells(self, signals: Tensor, copy: int = 0) -> Tensor:
        """The piece of each signal that each latent vector stands for: [batch, *grid, values]."""
        return signals.flatten(1)

    def from_cells(self, cells: Tensor) -> Tensor:
        """The signals whose `to_cells` these are."""
        return cells.unflatten(1, self.shape)


def in_float32(generator: Generator) -> Generator:
    """A view of the generator whose results are the same on any processor."""
    view = copy.copy(generator)
    view.autocast = False
    return view.eval()
