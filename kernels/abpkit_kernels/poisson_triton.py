"""The energy of counts and its gradient in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.poisson import KNEE
from abpkit_kernels.tiling_triton import launch, locate


@triton.jit
def poisson_kernel(
    energy_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    prediction_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    peak: float,
    knee: float,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example, position, inside, observed = locate(mask_ptr, per_example, mask_length, MASKED, BLOCK)
    offset = example * per_example + position
    raw = peak * tl.load(prediction_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    count = peak * tl.load(target_ptr + offset, mask=observed, other=0.0).to(tl.float32)
    root = tl.sqrt(raw * raw + 4.0 * knee * knee)
    large = (tl.abs(raw) + root) / 2.0
    rate = tl.where(raw >= 0, large, knee * knee / large)
    gradient = tl.where(observed, peak * (rate - count) / root, 0.0)
    energy = tl.where(observed, rate - count * tl.log(rate), 0.0)
    tl.store(gradient_ptr + offset, gradient, mask=inside)
    tl.store(energy_ptr + tl.program_id(0), tl.sum(energy))


def poisson_energy(
    prediction: Tensor, target: Tensor, mask: Tensor | None, peak: float = 1.0
) -> tuple[Tensor, Tensor]:
    """See `abpkit_kernels.poisson.poisson_energy`."""
    return launch(poisson_kernel, prediction, target, mask, peak=float(peak), knee=KNEE)
