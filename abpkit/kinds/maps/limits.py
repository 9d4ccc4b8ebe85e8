"""How large a series of maps may be."""

import math
from collections.abc import Sequence

from abpkit.runtime.errors import AbpError

SERIES_VALUES = 2**34
MAP_VALUES = 2**24
WHOLE_SERIES_VALUES = 2**24  # A larger series is learned from a sample, and filled in parts.
HELD_SERIES_VALUES = 2**26  # For what needs all of one in memory.
SERIES_MAPS = 7000  # Of a series larger than that, so that its sample is not.


def check_series(shape: Sequence[int], where: object) -> None:
    if math.prod(shape) > SERIES_VALUES or math.prod(shape[1:]) > MAP_VALUES:
        raise AbpError(
            f"{where}: it is {'×'.join(map(str, shape))} values, and the limit is "
            f"{SERIES_VALUES:,}, with {MAP_VALUES:,} on a date. Cut it into regions."
        )

    if math.prod(shape) > HELD_SERIES_VALUES and shape[0] * shape[1] > SERIES_MAPS:
        raise AbpError(
            f"{where}: it has over {SERIES_MAPS:,} maps, with over {HELD_SERIES_VALUES:,} values "
            "in all. Cut it into periods."
        )


def check_held_series(values: int) -> None:
    if values > HELD_SERIES_VALUES:
        raise AbpError(
            f"DATA: scores on all of a series need it in memory, and the limit is "
            f"{HELD_SERIES_VALUES:,} values. Try a region, or use fill."
        )
