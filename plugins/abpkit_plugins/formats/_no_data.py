"""The value that marks a gap in a TIFF."""

from typing import Any

import numpy as np


def clear_of(values: Any, marker: str | float | None) -> Any:
    """The values, with any that would read as a gap moved by one step."""
    if marker is None:
        return values
    is_marker = values == (values.dtype.type(marker) if values.dtype.kind == "f" else float(marker))
    if not is_marker.any():
        return values
    no_data = values[is_marker].flat[0]
    upwards = no_data < values.max() or no_data <= 0
    step = 1
    if values.dtype.kind == "f":
        # GDAL takes floats that are nearly equal to its marker for gaps too.
        step = max(abs(no_data) * 1e-5, np.finfo(values.dtype).tiny)
    return np.where(is_marker, no_data + step if upwards else no_data - step, values).astype(
        values.dtype
    )
