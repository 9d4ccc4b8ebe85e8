"""Fill the gaps of a picture or a sound from the values around them."""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.linalg import Operator, conjugate_gradient
from abpkit.signals.kriging.covariance import EXPONENTIAL, roughness

_NOWHERE = 2**40  # The place of a neighbour that does not exist.
_CONVERGED = 0.01  # The fill is then within a tenth of an 8-bit shade of the exact one.
_TYPICAL_GAP = 3.0  # The length that preconditions best, whatever the process's own.


def push_pull(pictures: Tensor, mask: Tensor) -> Tensor:
    """A quick, smooth fill of [batch, channels, H, W]: holes take a coarser picture's values."""
    pictures = pictures.where(mask, 0)
    if mask.all() or max(pictures.shape[2:]) == 1:
        return pictures
    count = _pooled(mask.float())
    coarse = push_pull(_pooled(pictures) / count.clamp(min=1), count > 0)
    return pictures.where(mask, functional.interpolate(coarse, pictures.shape[2:], mode="bilinear"))


def _pooled(pictures: Tensor) -> Tensor:
    """Sums over a grid half as fine. Along an odd side, neighbouring cells share a pixel."""
    for _ in range(2):
        even = pictures[..., ::2, :]
        odd = pictures[..., 1::2, :]
        if even.shape == odd.shape:
            sums = even + odd
        else:
            sums = even.clone()
            sums[..., 1:, :] += odd
            sums[..., :-1, :] += odd
        pictures = sums.mT
    return pictures


def free_in_gaps(mask: Tensor) -> Operator:
    """A smoothing whose results are zero wherever a picture is observed."""
    hidden = (~mask).float()
    smooth = roughness(mask, _TYPICAL_GAP, -EXPONENTIAL)
    return lambda pictures: smooth(hidden * pictures).mul_(hidden)


def krige(pictures: Tensor, mask: Tensor, length: float, iterations: int) -> Tensor:
    """The mean of a zero-mean process with an exponential kernel, given the observed pixels."""
    precision = roughness(pictures, length, EXPONENTIAL)
    start = push_pull(pictures, mask)
    force = -precision(start)
    free = free_in_gaps(mask)
    return start + conjugate_gradient(precision, force, iterations, free, tolerance=_CONVERGED)


def bridge(residual: Tensor, mask: Tensor, length: float) -> Tensor:
    """Kriging along one axis, where only the nearest observed value on either side counts."""
    mask = mask.expand_as(residual)
    last = residual.shape[-1] - 1
    place = torch.arange(last + 1, device=residual.device)
    before = place.where(mask, -_NOWHERE).cummax(-1).values
    after = place.where(mask, _NOWHERE).flip(-1).cummin(-1).values.flip(-1)
    past = (place - before) / length
    ahead = (after - place) / length
    both = (-2 * (past + ahead)).expm1().clamp(max=-1e-12)
    left = residual.gather(-1, before.clamp(min=0)) * (-past).exp() * (-2 * ahead).expm1()
    right = residual.gather(-1, after.clamp(max=last)) * (-ahead).exp() * (-2 * past).expm1()
    return (left + right) / both
