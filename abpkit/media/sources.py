"""What DATA may be, and how to tell without importing the library that it comes from."""

import os
from pathlib import Path
from typing import Any

from abpkit.runtime.arrays import Array

Source = Path | Array  # Or a data frame, or one of xarray's objects.


def are_paths(data: Any) -> bool:
    is_listed = isinstance(data, list | tuple) and len(data) > 0
    return is_listed and all(isinstance(name, str | os.PathLike) for name in data)


def is_xarray(values: object) -> bool:
    """Whether this is one of xarray's objects. Importing xarray to ask would take a while."""
    return type(values).__module__.startswith("xarray.")


def is_frame(values: object) -> bool:
    """Whether this is a DataFrame, without importing pandas."""
    return any(kind.__name__ == "DataFrame" for kind in type(values).__mro__) and hasattr(
        values, "iloc"
    )


def describe(source: Source | None) -> str:
    """How a message names DATA."""
    return str(source) if isinstance(source, Path) else "DATA"
