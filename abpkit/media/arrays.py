"""NumPy arrays, in memory and in .npy files."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing

Array = NDArray[Any]


def read_array(path: Path) -> Array:
    """The numbers in an .npy file. It is mapped, not loaded, and never unpickled."""
    if not path.is_file():
        raise AbpError(f"{path}: there is no such file. Check the path.")
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise AbpError(
            f"{path}: it is not a whole .npy file of numbers. Write it with numpy.save."
        ) from error
    return checked(array, path)


def checked(array: Array, where: object) -> Array:
    """The array, if it holds real numbers."""
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise AbpError(f"{where}: it holds no real numbers. Give an array of integers or floats.")
    return array


def is_array(source: Path | Array) -> bool:
    return not isinstance(source, Path) or (source.suffix.lower() == ".npy" and source.is_file())


def as_array(source: Path | Array) -> Array:
    return read_array(source) if isinstance(source, Path) else source


def to_tensor(array: Array, where: object) -> Tensor:
    """A float32 copy. NaN marks a gap; infinity is refused."""
    with np.errstate(over="ignore"):
        values = torch.from_numpy(np.array(array, dtype=np.float32, order="C"))
    if values.isinf().any():
        raise AbpError(f"{where}: it holds infinite values. Make them NaN, which is missing.")
    return values


def write_array(array: Array, path: Path) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, array)
