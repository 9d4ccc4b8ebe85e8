"""Numbers that probably stand for gaps."""

import warnings

import numpy as np

from abpkit.media.arrays import Array
from abpkit.runtime.errors import AbpWarning

MARKERS = (-99999, -9999, -999.9, -999, -99.9, -99, -9, -1, 99, 999, 999.9, 9999, 99999, 999999)


def warn_of_markers(name: str, values: Array) -> None:
    """A round number far beyond all the others probably stands for a gap."""
    for marker in {values.min(), values.max()}.intersection(MARKERS):
        others = values[values != marker]
        if len(others) < 5:
            continue
        apart = np.abs(others - marker).min()
        is_lone_sign = marker < 0 <= others.min() and len(np.unique(others)) > 5 and marker < -1
        if apart > max(np.ptp(others), 5) / 2 or is_lone_sign:
            count = len(values) - len(others)
            warnings.warn(
                f"Column '{name}' holds {marker:g} {count:,} time{'s' * (count > 1)}, far from its "
                f"other values. If that marks a gap, add --missing {marker:g}.",
                AbpWarning,
                stacklevel=1,
            )
