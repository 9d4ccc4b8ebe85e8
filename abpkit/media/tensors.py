"""From arrays to the tensors that a model takes."""

import numpy as np
import torch
from torch import Tensor

from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError


def to_tensor(array: Array, where: object) -> Tensor:
    """A float32 copy. NaN marks a gap, and takes the place of a mask. Infinity is refused."""
    with np.errstate(over="ignore"):
        values = torch.from_numpy(np.array(array, dtype=np.float32, order="C"))
    if np.ma.is_masked(array):
        values.numpy()[np.ma.getmaskarray(array)] = np.nan
    if values.isinf().any():
        raise AbpError(f"{where}: it holds infinite values. Make them NaN, which is missing.")
    return values
