"""Find values that lie too far from all others to be measurements.

A storm or a fortune is far out too, but it has lesser ones behind it. So a value is wild only if
it is cut off from the rest by far more than their own tail explains.
"""

import math

import numpy as np

from abpkit.runtime.arrays import Array

LEAST_JUMP = 5.0  # A wild value is so many times as far from the median as any sound one,
LEAST_JUMP_FROM_A_HEAP = 50.0  # or so many, if the column is mostly at its least, as rain is.
HEAP = 0.1
SURPRISE = 8.0  # In nats: a true tail makes such a jump once in 3,000 times.
TAIL = 20  # So many values tell how heavy a tail is.
FEWEST_SOUND = 8
USUAL_TAIL_INDEX = 0.5  # It counts as two values of the tail.
MOST_WILD = 0.02  # Of the values. More of them are a second population.
MARKER_DISTANCE = 2.0  # In ranges of the other values.

_NINES = [10.0**digits - last for digits in range(2, 11) for last in (1, 0.1, 0.01, 0.001)]
_OVERFLOWS = [6999, 7999, 3276.7, 3276.8, 32767, 32768, 6553.5, 65535, 2**31 - 1, 2**31]
_HUGE = [1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36, 1.70141e38, 3.4028235e38, 1.7976931e308]
_MARKERS = np.array([*_NINES, *_OVERFLOWS, *_HUGE])


def looks_like_a_marker(values: Array) -> Array:
    """Whether each is a number that programs write for no value, such as -9999."""
    sizes = np.abs(values.astype(float))
    markers = np.sort(_MARKERS)
    above = np.searchsorted(markers, sizes).clip(1, len(markers) - 1)
    nearest = np.stack([markers[above - 1], markers[above]])
    tolerance = np.where(nearest >= 1e20, 1e-5, 6e-8)  # As float32 rounds them.
    return np.asarray((np.abs(sizes - nearest) <= tolerance * nearest).any(0))


def far_markers(values: Array) -> Array:
    """The distinct markers among some finite values that lie far outside the range of the rest."""
    distinct, counts = np.unique(values, return_counts=True)
    is_marker = looks_like_a_marker(distinct)
    if counts[~is_marker].sum() < 5:
        return distinct[:0]
    low, high = distinct[~is_marker][[0, -1]].astype(float).tolist()
    reach = MARKER_DISTANCE * (high - low if high > low else abs(high))
    return np.asarray(distinct[is_marker & ((distinct < low - reach) | (distinct > high + reach))])


def farthest_sound(distances: Array, least_jump: float, most_wild: int) -> float:
    """The greatest of some distances that is not cut off from the smaller ones, or infinity.

    With the distances in falling order, Hill's estimate of their tail index below the kth is
    γ = mean of log(d[k + i] / d[k + m]) over i < m. The jump log(d[k - 1] / d[k]) is then about
    exponential, with a mean of at most γ.
    """
    falling = np.sort(distances[distances > 0])[::-1]
    logs = np.log(falling[: most_wild + TAIL + 1])
    jumps = -np.diff(logs[: most_wild + 1])
    for count in np.flatnonzero(jumps > math.log(least_jump))[::-1] + 1:
        n_sound = len(falling) - count
        if n_sound < FEWEST_SOUND:
            continue
        tail = logs[count : count + min(TAIL, n_sound // 2) + 1]
        index = ((tail - tail[-1]).sum() + 2 * USUAL_TAIL_INDEX) / (len(tail) + 1)
        if jumps[count - 1] > SURPRISE * index:
            return float(falling[count])
    return math.inf


def least_jump_for(values: Array) -> float:
    is_heaped = (values == values.min()).mean() > max(HEAP, 2 / len(values))
    return LEAST_JUMP_FROM_A_HEAP if is_heaped else LEAST_JUMP


def most_wild_among(count: int) -> int:
    return 1 + int(MOST_WILD * count)


def fences(values: Array) -> tuple[float, float]:
    """The least and the greatest of some finite values that are not wild."""
    if not len(values):
        return -math.inf, math.inf
    values = values[~np.isin(values, far_markers(values))].astype(float)
    distances = np.abs(values / 2 - np.median(values / 2))  # Halves cannot overflow.
    reach = farthest_sound(distances, least_jump_for(values), most_wild_among(len(values)))
    sound = values[distances <= reach]
    return float(sound.min()), float(sound.max())


def wild_values(values: Array) -> Array:
    """Whether each of some values, among which there may be NaN, is wild."""
    is_finite = np.isfinite(values)
    low, high = fences(values[is_finite])
    return np.asarray(is_finite & ((values < low) | (values > high)))


def is_extreme(values: Array) -> Array:
    """Whether each of some values is twice as far from their median as nearly all the others."""
    is_finite = np.isfinite(values)
    if not is_finite.any():
        return is_finite
    distances = np.abs(values / 2 - np.median(values[is_finite] / 2))
    usual = distances[is_finite & (distances > 0)]
    return np.asarray(distances > 2 * np.quantile(usual, 0.9)) if len(usual) else distances > 0


def is_beyond_excuse(values: Array, is_wild: Array) -> Array:
    """Whether each wild value is a marker, or a million ranges away, as no true event is."""
    sound = values[np.isfinite(values) & ~is_wild]
    is_absurd = np.abs(values / 2 - np.median(sound) / 2) > 1e6 * max(np.ptp(sound), 1e-300)
    return np.asarray(is_wild & (looks_like_a_marker(values) | is_absurd))
