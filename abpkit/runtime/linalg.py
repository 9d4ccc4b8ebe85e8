"""Small pieces of linear algebra that torch lacks."""

from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.runtime.tensors import per_example

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(
    operator: Operator, target: Tensor, iterations: int, preconditioner: Operator | None = None
) -> Tensor:
    """Solve operator(x) = target for each example of a batch, independently of the others.

    The operator, and the preconditioner that approximates its inverse, must be symmetric and
    positive semi-definite.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return per_example(torch.linalg.vecdot(left.flatten(1), right.flatten(1)), left)

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        return (above / below).where(below > 1e-30, 0)  # A solved example stays where it is.

    precondition = preconditioner or (lambda vector: vector)
    solution = torch.zeros_like(target)
    residual = target
    direction = precondition(residual)
    progress = dot(residual, direction)
    for _ in range(iterations):
        image = operator(direction)
        length = ratio(progress, dot(direction, image))
        solution.addcmul_(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        guess = precondition(residual)
        progress, before = dot(residual, guess), progress
        direction = guess.addcmul(ratio(progress, before), direction)
    return solution


def principal_components(rows: Tensor, count: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The mean [D] of [N, D] rows, and up to `count` orthonormal directions of most variance.

    This is randomised subspace iteration, like `torch.pca_lowrank`, which takes no generator.
    """
    mean = rows.mean(0)
    centred = rows - mean
    basis = torch.randn(rows.shape[1], min(count + 10, *rows.shape), generator=rng)
    for _ in range(4):
        basis = torch.linalg.qr(centred.T @ torch.linalg.qr(centred @ basis).Q).Q
    _, spread, turn = torch.linalg.svd(centred @ basis, full_matrices=False)
    rank = min(count, int((spread > 1e-4 * spread[0]).sum()))
    return mean, turn[:rank] @ basis.T
