"""How large things may be: far above real use, and checked before any memory is asked for."""

import math
from collections.abc import Sequence

from abpkit.runtime.errors import AbpError

PICTURE_PIXELS = 178_956_970  # Pillow's own limit.
FRAMES = 100_000
SOUND_SECONDS = (0.1, 3600)
SOUND_VALUES = 2**30
EXAMPLE_VALUES = 2**25  # At the model's size.
MEASURED_VALUES = 2**27  # Of one example.
TABLE_CELLS = 2**28
OUTPUT_VALUES = 2**30


def check_size(
    where: object,
    *,
    pixels: int = 0,
    frames: float = 0,
    samples: int = 0,
    seconds: float = 1.0,
    cells: int = 1,
) -> None:
    """Refuse a picture, video, sound or table by what its header says, before any of it is read.

    Examples:
        >>> try:
        ...     check_size("long.mp4", frames=10**6)
        ... except AbpError as error:
        ...     print(error)
        long.mp4: it has over 100,000 frames. Cut a piece from it.
    """
    check_table([cells], where)
    if pixels > PICTURE_PIXELS:
        raise AbpError(f"{where}: it has over {PICTURE_PIXELS:,} pixels. Make it smaller.")
    if frames > FRAMES:
        raise AbpError(f"{where}: it has over {FRAMES:,} frames. Cut a piece from it.")
    shortest, longest = SOUND_SECONDS
    if not shortest <= seconds <= longest:
        raise AbpError(
            f"{where}: it lasts {seconds:.4g} s. Give a clip of {shortest} to {longest} s."
        )
    if samples > SOUND_VALUES:
        raise AbpError(f"{where}: it has over {SOUND_VALUES:,} samples. Cut a piece from it.")


def check_example(shape: Sequence[int], where: object) -> None:
    if math.prod(shape) > EXAMPLE_VALUES:
        raise AbpError(
            f"{where}: an example has over {EXAMPLE_VALUES:,} values. Drop columns or channels."
        )


def check_table(shape: Sequence[int], where: object) -> None:
    if not 0 < math.prod(shape) <= TABLE_CELLS:
        raise AbpError(f"{where}: it has {math.prod(shape):,} cells. Give 1 to {TABLE_CELLS:,}.")


def check_output(*sides: int) -> None:
    if math.prod(sides) > OUTPUT_VALUES:
        raise AbpError(
            f"The output would hold {math.prod(sides):,} values, and the limit is "
            f"{OUTPUT_VALUES:,}. Ask for less with --size, --count, --seconds or --frames."
        )
