"""Energies and gradients of binary and multi-level data, one launch each."""

import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.tiling_triton import launch, locate


@triton.jit
def bernoulli_kernel(
    energy_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    prediction_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example, position, inside, observed = locate(mask_ptr, per_example, mask_length, MASKED, BLOCK)
    offset = example * per_example + position
    logit = tl.load(prediction_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    target = tl.load(target_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    decay = tl.exp(-tl.abs(logit))  # Never overflows, unlike exp(logit).
    energy = tl.maximum(logit, 0.0) - logit * target + tl.log(1.0 + decay)
    probability = tl.where(logit >= 0, 1.0, decay) / (1.0 + decay)
    tl.store(gradient_ptr + offset, tl.where(observed, probability - target, 0.0), mask=inside)
    tl.store(energy_ptr + tl.program_id(0), tl.sum(tl.where(observed, energy, 0.0)))


@triton.jit
def categorical_kernel(
    energy_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    prediction_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    LEVELS: tl.constexpr,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example, position, inside, observed = locate(mask_ptr, per_example, mask_length, MASKED, BLOCK)
    target = tl.load(target_ptr + example * per_example + position, mask=observed, other=0.0)
    # A running maximum keeps every exponent at or below zero.
    peak = tl.full((BLOCK,), float("-inf"), tl.float32)
    total = tl.zeros((BLOCK,), tl.float32)
    chosen = tl.zeros((BLOCK,), tl.float32)
    for level in range(LEVELS):
        offset = (example * LEVELS + level) * per_example + position
        logit = tl.load(prediction_ptr + offset, mask=observed, other=0.0).to(tl.float32)
        higher = tl.maximum(peak, logit)
        total = total * tl.exp(peak - higher) + tl.exp(logit - higher)
        peak = higher
        chosen = tl.where(target == level, logit, chosen)
    for level in range(LEVELS):
        offset = (example * LEVELS + level) * per_example + position
        logit = tl.load(prediction_ptr + offset, mask=observed, other=0.0).to(tl.float32)
        gradient = tl.exp(logit - peak) / total - tl.where(target == level, 1.0, 0.0)
        tl.store(gradient_ptr + offset, tl.where(observed, gradient, 0.0), mask=inside)
    energy = peak - chosen + tl.log(total)
    tl.store(energy_ptr + tl.program_id(0), tl.sum(tl.where(observed, energy, 0.0)))


def bernoulli_energy(logits: Tensor, target: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """See `abpkit_kernels.discrete.bernoulli_energy`."""
    return launch(bernoulli_kernel, logits, target, mask)


def categorical_energy(
    logits: Tensor, target: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """See `abpkit_kernels.discrete.categorical_energy`."""
    return launch(categorical_kernel, logits, target, mask, LEVELS=logits.shape[1])
