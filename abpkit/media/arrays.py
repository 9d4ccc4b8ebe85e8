"""NumPy arrays, in memory and in .npy files."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.runtime.arrays import Array, row_slices
from abpkit.runtime.errors import AbpError


def read_array(path: Path, real: bool = True) -> Array:
    """The numbers in an .npy file. It is mapped, not loaded, and never unpickled.

    real: refuse complex ones.

    Examples:
        >>> np.save("a.npy", np.eye(2))
        >>> read_array(Path("a.npy")).shape
        (2, 2)
    """
    if not path.is_file():
        raise AbpError(f"{path}: there is no such file. Check the path.")
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise AbpError(
            f"{path}: it is not a whole .npy file of numbers. Write it with numpy.save."
        ) from error
    checked(array if real else array.real, path)
    return array


def checked(array: Array, where: object) -> Array:
    """The array, if it holds real numbers."""
    if array.dtype.kind == "c":
        raise AbpError(f"{where}: it holds no real numbers. If it is k-space, add --obs fourier.")
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise AbpError(f"{where}: it holds no real numbers. Give an array of integers or floats.")
    return array


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """The nearest values that a type can hold."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def release(array: Array) -> None:
    """Let go of the pages that have been read, if the array is a view of a read-only file."""
    owner: Any = array
    while isinstance(owner, np.ndarray) and not isinstance(owner.base, mmap.mmap):
        owner = owner.base
    if isinstance(owner, np.memmap) and owner.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        pages: Any = owner.base
        pages.madvise(mmap.MADV_DONTNEED)


def has_nan(array: Array) -> bool:
    """Whether any value is NaN. It reads a part at a time, as the array may exceed memory."""
    if array.dtype.kind not in "fc":
        return False
    for rows in row_slices(len(array), array[0].size):
        is_found = np.isnan(array[rows]).any()
        release(array)
        if is_found:
            return True
    return False
