"""The Gaussian process that a picture is taken to be: alike everywhere and in all directions."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.linalg import Operator

COLOUR_CORRELATION = 0.85
EXPONENTIAL = 1.5  # In a plane, this power of the operator below inverts an exponential kernel.


def roughness(like: Tensor, length: float, power: float) -> Operator:
    """(1/length² - Laplacian) ** power, which the cosine transform diagonalises."""

    def cosines(side: int) -> tuple[Tensor, Tensor]:
        angle = torch.arange(side, device=like.device) * math.pi / side
        basis = torch.outer(angle, torch.arange(side, device=like.device) + 0.5).cos()
        return functional.normalize(basis, dim=1), 2 - 2 * angle.cos()

    (rows, down), (columns, across) = map(cosines, like.shape[2:])
    gain = (down[:, None] + across + length**-2) ** power
    return lambda pictures: rows.T @ ((rows @ (pictures @ columns.T)).mul_(gain) @ columns)


def mix_colours(pictures: Tensor, power: float) -> Tensor:
    """Apply a power of the channels' correlation matrix, up to a constant factor."""
    grey = pictures.shape[1] * COLOUR_CORRELATION + 1 - COLOUR_CORRELATION
    mean = pictures.mean(1, keepdim=True)
    return mean.lerp(pictures, ((1 - COLOUR_CORRELATION) / grey) ** power)


def covariance(like: Tensor, length: float) -> Operator:
    smooth = roughness(like, length, -EXPONENTIAL)
    return lambda pictures: smooth(mix_colours(pictures, 1))
