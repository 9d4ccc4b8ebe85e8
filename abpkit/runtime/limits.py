"""How large things may be: far above real use, and checked before any memory is asked for."""

import math
from collections.abc import Sequence

from abpkit.runtime.errors import AbpError

PICTURE_PIXELS = 178_956_970  # Pillow's own limit.
FRAMES = 100_000
SOUND_SECONDS = (0.1, 3600)
SOUND_VALUES = 2**30
EXAMPLE_VALUES = 2**25  # At the model's size.
OUTPUT_VALUES = 2**30


def check_pixels(size: Sequence[int], where: object) -> None:
    if math.prod(size) > PICTURE_PIXELS:
        raise AbpError(f"{where}: it has over {PICTURE_PIXELS:,} pixels. Make it smaller.")


def check_frames(count: float, where: object) -> None:
    if count > FRAMES:
        raise AbpError(f"{where}: it has over {FRAMES:,} frames. Cut a piece from it.")


def check_sound(samples: int, channels: int, rate: int, where: object) -> None:
    shortest, longest = SOUND_SECONDS
    if not shortest <= samples / rate <= longest:
        raise AbpError(
            f"{where}: it lasts {samples / rate:.4g} s. Give a clip of {shortest} to {longest} s."
        )
    if samples * channels > SOUND_VALUES:
        raise AbpError(f"{where}: it has over {SOUND_VALUES:,} samples. Cut a piece from it.")


def check_example(shape: Sequence[int], where: object) -> None:
    if math.prod(shape) > EXAMPLE_VALUES:
        raise AbpError(
            f"{where}: an example has over {EXAMPLE_VALUES:,} values. Drop columns or channels."
        )


def check_output(*sides: int) -> None:
    if math.prod(sides) > OUTPUT_VALUES:
        raise AbpError(
            f"The output would hold {math.prod(sides):,} values, and the limit is "
            f"{OUTPUT_VALUES:,}. Ask for less with --size, --count, --seconds or --frames."
        )
