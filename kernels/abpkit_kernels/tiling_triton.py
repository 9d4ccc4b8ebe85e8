"""What the likelihood kernels share: a program takes one block of one example's values."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = 1024  # Eight values a thread at four warps: enough to keep the memory bus busy.


@triton.jit
def locate(
    mask_ptr: tl.tensor,
    per_example: int,
    mask_length: int,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """This program's example and positions in it; which of them exist; which are observed."""
    blocks = (per_example + BLOCK - 1) // BLOCK
    program = tl.program_id(0).to(tl.int64)
    example = program // blocks
    position = program % blocks * BLOCK + tl.arange(0, BLOCK)
    inside = position < per_example
    observed = inside
    if MASKED:
        where = mask_ptr + example * mask_length + position % mask_length
        observed = tl.load(where, mask=inside, other=0) != 0
    return example, position, inside, observed


def launch(
    kernel: triton.JITFunction,
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    **arguments: object,
) -> tuple[Tensor, Tensor]:
    """Run a likelihood kernel, and return each example's energy and the gradient."""
    per_example = math.prod(target.shape[1:])
    # Summing the blocks afterwards, rather than with atomics, keeps results reproducible.
    energies = prediction.new_empty(
        len(target), triton.cdiv(per_example, BLOCK), dtype=torch.float32
    )
    gradient = prediction.new_empty(prediction.shape, dtype=torch.float32)
    with torch.cuda.device_of(prediction):  # Triton launches on the current device.
        kernel[(energies.numel(),)](
            energies,
            gradient,
            prediction.contiguous(),
            target.contiguous(),
            target if mask is None else mask.contiguous().view(torch.uint8),
            per_example,
            per_example if mask is None else math.prod(mask.shape[1:]),
            MASKED=mask is not None,
            BLOCK=BLOCK,
            **arguments,
        )
    return energies.sum(1), gradient
