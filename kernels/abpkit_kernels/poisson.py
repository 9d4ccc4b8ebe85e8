"""The energy of counts and its gradient: PyTorch twin."""

from torch import Tensor

from abpkit_kernels.precision import widened

KNEE = 0.5  # In counts. Below it, the rate bends away from the prediction, to stay positive.


def poisson_energy(
    prediction: Tensor, target: Tensor, mask: Tensor | None, peak: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Each example's -log p [batch], up to a constant, and its gradient in `prediction`.

    With r = peak · prediction, the count peak · target has the rate (r + sqrt(r² + 4 KNEE²)) / 2.
    prediction, target, mask: as for `masked_residual`.
    """
    raw, count = peak * widened(prediction), peak * target
    root = (raw.square() + 4 * KNEE**2).sqrt()
    large = (raw.abs() + root) / 2
    rate = large.where(raw >= 0, KNEE**2 / large)  # The second form does not cancel.
    energy, gradient = rate - count * rate.log(), peak * (rate - count) / root
    if mask is not None:
        energy, gradient = energy.where(mask, 0), gradient.where(mask, 0)
    return energy.flatten(1).sum(1), gradient
