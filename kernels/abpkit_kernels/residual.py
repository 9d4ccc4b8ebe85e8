"""The masked residual, its energy and its gradient: PyTorch twin."""

from torch import Tensor

from abpkit_kernels.precision import widened


def masked_residual(
    prediction: Tensor, target: Tensor, mask: Tensor | None, sigma: Tensor, robustness: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Each example's energy [batch], and its gradient in `prediction`.

    With r = (prediction - target) / sigma, an observed value costs r² / (1 + sqrt(1 + (a·r)²)),
    where a is `robustness`. That is r²/2 at a = 0, and else Charbonnier's loss, which turns
    linear past r = 1/a.

    prediction, target: [batch, channels, ...]. A hidden target may hold anything, even NaN.
    mask: bool, True where observed; shaped like the target, or with one channel.
    sigma: [channels].
    """
    inverse = sigma.reciprocal().view(-1, *[1] * (target.ndim - 2))
    residual = (widened(prediction) - target).mul_(inverse)
    if mask is not None:
        residual.masked_fill_(~mask, 0)
    square = residual.square()
    if robustness == 0:
        return 0.5 * square.flatten(1).sum(1), residual.mul_(inverse)
    root = (square * robustness**2).add_(1).sqrt_()
    gradient = residual.div_(root).mul_(inverse)
    return square.div_(root.add_(1)).flatten(1).sum(1), gradient
