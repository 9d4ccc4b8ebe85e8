"""Energies and gradients of binary and multi-level data: PyTorch twins."""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit_kernels.precision import widened


def bernoulli_energy(logits: Tensor, target: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each example's -log p [batch] under P(1) = sigmoid(logit), and its gradient in `logits`.

    logits, target: [batch, channels, ...]. mask: as for `masked_residual`.
    """
    logits = widened(logits)
    target = target.to(logits)
    seen = None
    if mask is not None:  # On a CPU, `where` with a random mask costs ten times a product.
        seen = mask.view(torch.uint8).to(logits)
        target = target.nan_to_num(0, 0, 0).mul_(seen)
    energy = functional.binary_cross_entropy_with_logits(logits, target, seen, reduction="none")
    gradient = logits.sigmoid().sub_(target)
    return energy.flatten(1).sum(1), gradient if seen is None else gradient.mul_(seen)


def categorical_energy(
    logits: Tensor, target: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each example's -log p [batch] under a softmax over levels, and its gradient in `logits`.

    logits: [batch, levels, channels, ...].
    target: [batch, channels, ...], whole numbers from 0 to levels - 1, as floats.
    """
    log_p = widened(logits).log_softmax(1)
    levels = torch.arange(logits.shape[1], device=logits.device)
    chosen = target[:, None] == levels.view(-1, *[1] * (target.ndim - 1))
    energy, gradient = -log_p.where(chosen, 0).sum(1), log_p.exp() - chosen.float()
    if mask is not None:
        energy, gradient = energy.where(mask, 0), gradient.where(mask[:, None], 0)
    return energy.flatten(1).sum(1), gradient
