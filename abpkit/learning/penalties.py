"""Penalties on f(Z) in the learning pass. Each adds its own gradient to the data's."""

from torch import Tensor


def total_variation(weight: float, pictures: Tensor, gradient: Tensor) -> Tensor:
    """Against the patterns that f would invent where it sees no data."""
    gradient = gradient.clone()
    for axis in (2, 3):
        slope = pictures.diff(dim=axis).sign_()
        gradient.narrow(axis, 1, slope.shape[axis]).add_(slope, alpha=weight)
        gradient.narrow(axis, 0, slope.shape[axis]).sub_(slope, alpha=weight)
    return gradient
