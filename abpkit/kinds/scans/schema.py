"""The options of `--model scan`, and what its model keeps of the pictures."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.media.base import Request
from abpkit.media.schema import Schema
from abpkit.network.options import NetworkOptions
from abpkit.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class ScanOptions(NetworkOptions):
    """The pictures' size, where the readings do not tell it, and the options of any network."""

    size: tuple[int, int] | None = None


@dataclass(frozen=True)
class ScanSchema(Schema):
    """What a scan's signals stand for.

    Attributes:
        scale: The value, in the data's units, of a signal's 1.
        complex: The two channels are the real and the imaginary part.
        layers: An object that folds over has two pictures, one below the other.
        noise: The deviation of the noise, if a raw file showed it, and else 0.
        positive: No value is below zero.
        stabilised: Each file's noise was made even and white.
    """

    scale: float = 1.0
    complex: bool = False
    layers: int = 1
    noise: float = 0.0
    positive: bool = False
    stabilised: bool = False

    def fits(self, shape: tuple[int, ...]) -> bool:
        is_finite = 0 <= self.noise < math.inf and 0 < self.scale < math.inf
        return is_finite and self.layers in (1, 2) and (shape[0] == 2 or not self.complex)

    def arrange(self, signals: Tensor) -> Array:
        values = (self.scale * unfolded(signals, self.layers)).movedim(1, -1).contiguous()
        return (torch.view_as_complex(values)[..., None] if self.complex else values).numpy()


ScanRequest = Request[ScanOptions, ScanSchema]


def unfolded(pictures: Tensor, n_layers: int) -> Tensor:
    """The root sum of squares of [count, 2, layers · H, W], with the first layer's phase."""
    if n_layers == 1:
        return pictures
    layers = pictures.unflatten(2, (n_layers, -1))
    magnitudes = layers.square().sum((1, 2)).sqrt()[:, None]
    return functional.normalize(layers[:, :, 0] + 1e-30, dim=1, eps=1e-38) * magnitudes
