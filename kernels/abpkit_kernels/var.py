"""The vector-autoregressive prior's term in a Langevin step: PyTorch twin."""

import torch
from torch import Tensor


def var_gradient(latents: Tensor, sequence: Tensor, frames: Tensor, blocks: Tensor) -> Tensor:
    """The gradient of log p(Z_1, ..., Z_T) in some frames, with all the others held fixed.

    For Z_1 ~ N(0, I) and Z_{t+1} = A Z_t + N(0, Q) it is
    Q⁻¹(A Z_{t-1} - Z_t) + AᵀQ⁻¹(Z_{t+1} - A Z_t). At the first frame -Z_1 replaces the first
    term, and the last frame lacks the second.

    latents: [batch, d], the frames' present values. frames: [batch] int64, their positions.
    sequence: [T, d], from which the neighbours are read.
    blocks: [3, d, d], holding Q⁻¹, Q⁻¹A and AᵀQ⁻¹A.
    """
    precision, coupling, onward = blocks
    last = len(sequence) - 1
    before, after = sequence[(frames - 1).clamp(min=0)], sequence[(frames + 1).clamp(max=last)]
    past = torch.where(frames[:, None] > 0, before @ coupling.T - latents @ precision, -latents)
    return past + (after @ coupling - latents @ onward).where(frames[:, None] < last, 0)
