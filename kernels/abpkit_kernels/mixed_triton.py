"""The energy of a mixed row and its gradient in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.mixed import LEAST_SCALE, NARROW
from abpkit_kernels.tiling_triton import launch, locate


@triton.jit
def _softplus(x: tl.tensor) -> tl.tensor:
    return tl.maximum(x, 0.0) + tl.log(1.0 + tl.exp(-tl.abs(x)))


@triton.jit
def _sigmoid(x: tl.tensor) -> tl.tensor:
    decay = tl.exp(-tl.abs(x))
    return tl.where(x >= 0, 1.0, decay) / (1.0 + decay)


@triton.jit
def mixed_kernel(
    energy_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    prediction_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    bounds_ptr: tl.tensor,
    starts_ptr: tl.tensor,
    outputs: int,
    least_scale: float,
    narrow: float,
    LEVELS: tl.constexpr,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example, column, inside, observed = locate(mask_ptr, per_example, mask_length, MASKED, BLOCK)
    target = tl.load(target_ptr + example * per_example + column, mask=observed, other=0.0)
    start = tl.load(starts_ptr + column, mask=inside, other=0)
    levels = tl.load(starts_ptr + column + 1, mask=inside, other=0) - start
    own, measured = example * outputs + column, observed & (levels == 0)

    location = tl.load(prediction_ptr + own, mask=measured, other=0.0).to(tl.float32)
    raw = tl.load(prediction_ptr + own + per_example, mask=measured, other=0.0).to(tl.float32)
    half = tl.load(bounds_ptr + column, mask=measured, other=1.0)
    has_low = measured & (
        target > tl.load(bounds_ptr + per_example + column, mask=inside, other=0.0)
    )
    has_high = measured & (
        target < tl.load(bounds_ptr + 2 * per_example + column, mask=inside, other=0.0)
    )
    scale = _softplus(raw) + least_scale
    low, high, width = (
        (target - half - location) / scale,
        (target + half - location) / scale,
        2.0 * half / scale,
    )
    series = width * (1.0 - width / 2.0 + width * width / 6.0)
    within, both = tl.where(width < narrow, series, 1.0 - tl.exp(-width)), has_low & has_high
    energy = tl.where(has_low, _softplus(low), 0.0) + tl.where(has_high, _softplus(-high), 0.0)
    energy -= tl.where(both, tl.log(within), 0.0)
    below, above = tl.where(has_low, _sigmoid(low), 0.0), tl.where(has_high, _sigmoid(-high), 0.0)
    widening = tl.where(both, width * (1.0 - within) / within, 0.0) + above * high - below * low
    tl.store(gradient_ptr + own, (above - below) / scale, mask=inside)
    tl.store(gradient_ptr + own + per_example, widening / scale * _sigmoid(raw), mask=inside)

    # A running maximum keeps every exponent at or below zero.
    first = example * outputs + 2 * per_example + start
    peak = tl.full((BLOCK,), -1e30, tl.float32)
    total = tl.zeros((BLOCK,), tl.float32)
    chosen = tl.zeros((BLOCK,), tl.float32)
    for level in range(LEVELS):
        logit = tl.load(prediction_ptr + first + level, mask=level < levels, other=-1e30).to(
            tl.float32
        )
        higher = tl.maximum(peak, logit)
        total = total * tl.exp(peak - higher) + tl.exp(logit - higher)
        peak = higher
        chosen = tl.where(target == level, logit, chosen)
    for level in range(LEVELS):
        logit = tl.load(prediction_ptr + first + level, mask=level < levels, other=-1e30).to(
            tl.float32
        )
        slope = tl.exp(logit - peak) / total - tl.where(target == level, 1.0, 0.0)
        tl.store(gradient_ptr + first + level, tl.where(observed, slope, 0.0), mask=level < levels)
    energy += tl.where(observed & (levels > 0), peak - chosen + tl.log(tl.maximum(total, 1.0)), 0.0)
    tl.store(energy_ptr + tl.program_id(0), tl.sum(energy))


def mixed_energy(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    bounds: Tensor,
    starts: Tensor,
    owners: Tensor,
    widest: int,
) -> tuple[Tensor, Tensor]:
    """See `abpkit_kernels.mixed.mixed_energy`."""
    tables = {"bounds_ptr": bounds.contiguous(), "starts_ptr": starts}
    constants = {"least_scale": LEAST_SCALE, "narrow": NARROW, "LEVELS": widest}
    return launch(
        mixed_kernel, prediction, target, mask, outputs=prediction.shape[1], **tables, **constants
    )
