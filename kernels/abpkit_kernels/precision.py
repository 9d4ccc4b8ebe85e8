"""The precision in which the twins compute."""

import torch
from torch import Tensor


def widened(values: Tensor) -> Tensor:
    """The values in float32, as the kernels load them, unless they are in double precision."""
    return values if values.dtype == torch.float64 else values.float()
