"""Angles. A cell shows only the direction of a hidden point in the plane, so the model learns its
cosine and its sine, and a fill is the direction of their posterior mean.
"""

import math
import re

import numpy as np

from abpkit.media.names import words_of
from abpkit.runtime.arrays import Array

_WORDS = re.compile(
    r"\w*direction|(w|wind|wave|current|mw)?dir|m?wd|dd|drct|bearing|heading|course|cog|azimuth"
    r"|aspect|angle|orientation|phase|yaw|hue|theta|phi|lon(gitude)?"
)
MOST_OF_A_TURN = 0.75  # An angle that spans less never wraps around, and is a plain number.
SLACK = 1.002  # 2π may be written as 6.29.


def turn_of(values: Array) -> float:
    """The size of a whole turn: in radians if they can be, and else in degrees."""
    is_small = np.abs(values).max() <= SLACK * 2 * math.pi
    return 2 * math.pi if is_small and (values % 1 != 0).any() else 360.0


def seems_an_angle(name: str, values: Array) -> bool:
    turn = turn_of(values)
    ends = (0, turn) if values.min() >= 0 else (-turn / 2, turn / 2)
    is_within = SLACK * ends[0] <= values.min() and values.max() <= SLACK * ends[1]
    is_named = any(_WORDS.fullmatch(word) for word in words_of(name))
    return bool(is_named and is_within and np.ptp(values) > MOST_OF_A_TURN * turn)


def as_points(angles: Array, turn: float) -> tuple[Array, Array]:
    radians = 2 * math.pi / turn * angles
    return np.cos(radians), np.sin(radians)


def as_angles(cosines: Array, sines: Array, turn: float, is_signed: bool) -> Array:
    angles = turn / (2 * math.pi) * np.arctan2(sines, cosines)
    return np.asarray(angles if is_signed else angles % turn)
