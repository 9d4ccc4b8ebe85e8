"""The masked residual, its energy and its gradient in one pass over memory."""

import math

import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.tiling_triton import launch, locate


@triton.jit
def residual_kernel(
    energy_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    prediction_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    sigma_ptr: tl.tensor,
    per_channel: int,
    robustness: float,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example, position, inside, observed = locate(mask_ptr, per_example, mask_length, MASKED, BLOCK)
    offset = example * per_example + position
    prediction = tl.load(prediction_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    target = tl.load(target_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    sigma = tl.load(sigma_ptr + position // per_channel, mask=inside, other=1.0)
    residual = (prediction - target) / sigma
    root = tl.sqrt(1.0 + robustness * robustness * residual * residual)
    tl.store(gradient_ptr + offset, residual / (root * sigma), mask=inside)
    tl.store(energy_ptr + tl.program_id(0), tl.sum(residual * residual / (1.0 + root)))


def masked_residual(
    prediction: Tensor, target: Tensor, mask: Tensor | None, sigma: Tensor, robustness: float = 0.0
) -> tuple[Tensor, Tensor]:
    """See `abpkit_kernels.residual.masked_residual`."""
    return launch(
        residual_kernel,
        prediction,
        target,
        mask,
        sigma_ptr=sigma.contiguous(),
        per_channel=math.prod(target.shape[2:]),
        robustness=float(robustness),
    )
