"""Small pieces of linear algebra that torch lacks."""

from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.core.tensors import per_example

LARGEST_SWEPT = 32
FEWEST_SWEPT = 64

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(
    operator: Operator,
    target: Tensor,
    iterations: int,
    preconditioner: Operator | None = None,
    *,
    tolerance: float = 0.0,
) -> Tensor:
    """Solve operator(x) = target for each example of a batch, independently of the others.

    The operator, and the preconditioner that approximates its inverse, must be symmetric and
    positive semi-definite. An example stops at a residual of `tolerance` times its first.

    Examples:
        >>> conjugate_gradient(lambda x: 2 * x, torch.tensor([[4.0, 6.0]]), iterations=1)
        tensor([[2., 3.]])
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
    enough = tolerance**2 * progress if tolerance else None
    for _ in range(iterations):
        if enough is not None and (progress <= enough).all():
            break
        image = operator(direction)
        length = ratio(progress, dot(direction, image))
        if enough is not None:
            length = length.where(progress > enough, 0)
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


def invert_many(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and the log determinants of positive definite [size, size, ...] matrices.

    Small ones are overwritten by Goodnight's sweep operator, which works on all of them at once.
    A library's routines take them one at a time, and are several times slower.
    """
    size = len(matrices)
    if size > LARGEST_SWEPT or matrices[0, 0].numel() < FEWEST_SWEPT:
        roots = torch.linalg.cholesky(matrices.movedim((0, 1), (-2, -1)))
        log_determinants = 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return torch.cholesky_inverse(roots).movedim((-2, -1), (0, 1)), log_determinants
    pivots = torch.empty_like(matrices[0])
    for index in range(size):
        row = matrices[index].clone()
        pivots[index] = row[index]
        scaled = row / row[index]
        matrices.addcmul_(scaled[:, None], row, value=-1)
        scaled[index] = -1 / row[index]
        matrices[index] = scaled
        matrices[:, index] = scaled
    return matrices.neg_(), pivots.log().sum(0)
