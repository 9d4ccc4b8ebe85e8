"""NumPy's arrays, for modules that must not wait for torch."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

VALUES_AT_ONCE = 2**22


def row_slices(count: int, values_each: int, most: int = VALUES_AT_ONCE) -> list[slice]:
    """Slices of so many rows, each with at most so many values, or with one row."""
    n_rows = max(1, most // values_each)
    return [slice(first, min(first + n_rows, count)) for first in range(0, count, n_rows)]
