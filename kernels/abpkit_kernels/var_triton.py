"""The vector-autoregressive prior's term in one launch: two gathers and four matrix products."""

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = 32  # Covers the usual d with one tile, and four such tiles fit in registers.


@triton.jit
def var_kernel(
    out_ptr: tl.tensor,
    latents_ptr: tl.tensor,
    sequence_ptr: tl.tensor,
    frames_ptr: tl.tensor,
    blocks_ptr: tl.tensor,
    length: int,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    example = tl.program_id(0).to(tl.int64)
    row = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    # Spread over the block, because the interpreter cannot broadcast a scalar comparison.
    frame = tl.load(frames_ptr + example) + tl.zeros((BLOCK,), tl.int64)
    has_past, has_future = frame > 0, frame < length - 1
    past = tl.zeros((BLOCK,), tl.float32)
    future = tl.zeros((BLOCK,), tl.float32)
    for start in range(0, D, BLOCK):
        column = start + tl.arange(0, BLOCK)
        exists = column < D
        z = tl.load(latents_ptr + example * D + column, mask=exists, other=0.0)
        before = tl.load(sequence_ptr + (frame - 1) * D + column, mask=exists & has_past, other=0.0)
        after = tl.load(
            sequence_ptr + (frame + 1) * D + column, mask=exists & has_future, other=0.0
        )
        tile = (row < D)[:, None] & exists[None, :]
        entry = blocks_ptr + row[:, None] * D + column[None, :]
        mirrored = blocks_ptr + column[None, :] * D + row[:, None]
        precision = tl.load(entry, mask=tile, other=0.0)
        coupling = tl.load(entry + D * D, mask=tile, other=0.0)
        transposed = tl.load(mirrored + D * D, mask=tile, other=0.0)
        onward = tl.load(entry + 2 * D * D, mask=tile, other=0.0)
        past += tl.sum(coupling * before[None, :] - precision * z[None, :], axis=1)
        future += tl.sum(transposed * after[None, :] - onward * z[None, :], axis=1)
    own = tl.load(latents_ptr + example * D + row, mask=row < D, other=0.0)
    gradient = tl.where(has_past, past, -own) + tl.where(has_future, future, 0.0)
    tl.store(out_ptr + example * D + row, gradient, mask=row < D)


def var_gradient(latents: Tensor, sequence: Tensor, frames: Tensor, blocks: Tensor) -> Tensor:
    """See `abpkit_kernels.var.var_gradient`."""
    latents = latents.contiguous()
    gradient = torch.empty_like(latents)
    batch, dimension = latents.shape
    with torch.cuda.device_of(latents):  # Triton launches on the current device.
        var_kernel[(batch, triton.cdiv(dimension, BLOCK))](
            gradient,
            latents,
            sequence.contiguous(),
            frames.contiguous(),
            blocks.contiguous(),
            len(sequence),
            D=dimension,
            BLOCK=BLOCK,
        )
    return gradient
