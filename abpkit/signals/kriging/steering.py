"""Kriging that follows a picture's edges.

Where a picture has an edge, what a guess gets wrong there runs along that edge and stops at it.
So the Laplacian of the process gives way to one that is stretched along the edges of the estimate
so far, and the estimate is made again.
"""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.linalg import Operator, conjugate_gradient
from abpkit.signals.kriging.covariance import mix_colours

ROUNDS = 2
ITERATIONS = 8
EDGE_REACH = 2.5  # Pixels over which the direction of an edge is averaged.
FAINTEST_EDGE = 0.015  # A smaller step between pixels, on [0, 1], has no direction to speak of.


def steer(
    residual: Tensor, around: Tensor, length: float, free: Operator, coloured: bool = False
) -> Tensor:
    """A smoother `residual` along the edges of `around + residual`, changed only through `free`.

    coloured: heed how the channels go together. It matters only if they are measured apart.
    """
    for _ in range(ROUNDS):
        precision = _precision(_laplacian(around + residual), length, coloured)
        residual = residual + conjugate_gradient(precision, -precision(residual), ITERATIONS, free)
    return residual


def _precision(laplacian: Operator, length: float, coloured: bool) -> Operator:
    def apply(pictures: Tensor) -> Tensor:
        if coloured:
            pictures = mix_colours(pictures, -1)
        slope = laplacian(pictures).add_(pictures, alpha=length**-2)
        return slope.add_(laplacian(slope))  # Slope and curvature both cost.

    return apply


def _blurred(fields: Tensor) -> Tensor:
    def weights(side: int) -> Tensor:
        places = torch.arange(side, device=fields.device)
        distance = ((places[:, None] - places) / EDGE_REACH).square()
        # Exact zeros far away: denormal numbers would make the product many times slower.
        return (-distance / 2).masked_fill(distance > 25, -torch.inf).softmax(1)

    return weights(fields.shape[2]) @ fields @ weights(fields.shape[3]).T


def _laplacian(guide: Tensor) -> Operator:
    """-div(D grad), where D is the inverse of the guide's structure tensor, of determinant 1."""
    down = guide.diff(dim=2)
    across = guide.diff(dim=3)
    down = (down[..., 1:] + down[..., :-1]) / 2
    across = (across[:, :, 1:] + across[:, :, :-1]) / 2
    products = torch.stack([down * down, down * across, across * across], 1).mean(2)
    yy, xy, xx = _blurred(products).split(1, dim=1)
    yy = yy + FAINTEST_EDGE**2
    xx = xx + FAINTEST_EDGE**2
    half = (yy * xx - xy * xy).clamp(min=FAINTEST_EDGE**4).rsqrt() / 2
    # Each 2×2 cell gives a weight to its four sides and its two diagonals. A link is stored at
    # its first pixel, under the distance to its second in the flattened picture.
    pad, width = functional.pad, guide.shape[3]
    links = [
        (1, pad(yy * half, (0, 1, 0, 1)) + pad(yy * half, (0, 1, 1, 0))),
        (width, pad(xx * half, (0, 1, 0, 1)) + pad(xx * half, (1, 0, 0, 1))),
        (width + 1, pad(-xy * half, (0, 1, 0, 1))),
        (width - 1, pad(xy * half, (1, 0, 0, 1))),
    ]
    links = [(jump, weight.flatten(2)[..., :-jump]) for jump, weight in links]
    degree = torch.zeros_like(guide[:, :1]).flatten(2)
    for jump, weight in links:
        degree[..., jump:] += weight
        degree[..., :-jump] += weight

    def apply(pictures: Tensor) -> Tensor:
        flat = pictures.flatten(2)
        result = degree * flat
        for jump, weight in links:
            result[..., jump:].addcmul_(weight, flat[..., :-jump], value=-1)
            result[..., :-jump].addcmul_(weight, flat[..., jump:], value=-1)
        return result.view(pictures.shape)

    return apply
