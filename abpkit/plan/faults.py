"""The faults of a sensor that only the order of its readings shows: spikes, and sticking."""

import numpy as np

from abpkit.plan import wild
from abpkit.runtime.arrays import Array

LONGEST_SPIKE = 3  # In readings.
USUAL_RETURN = 3.0  # After a spike, a series is within so many large steps of where it was.
SHORTEST_STUCK = 12
STUCK_BEYOND_USUAL = 6  # A stuck run is so many times as long as nearly every other.
RISING = 0.95
DRIFT = 2.5  # In the finest steps. A series that leaves a run by less may truly have stood still.
NEAR_ZERO = 0.05  # Of the high readings. There a series may rest at its limit of detection.
NEIGHBOURING = 0.05  # So large a share of the runs on each side have values like a run's own.


def _runs(readings: Array) -> tuple[Array, Array]:
    """The value and the length of each run of equal readings."""
    starts = np.flatnonzero(np.append(True, readings[1:] != readings[:-1]))
    return readings[starts], np.diff(starts, append=len(readings))


def wild_readings(readings: Array) -> Array:
    """Whether each of a series' finite readings, in the order of time, is wild.

    A flood rises and falls, so a far reading beside another far one of its own is taken as true.
    """
    is_wild = wild.wild_values(readings)
    if is_wild.any():
        is_certain = wild.is_beyond_excuse(readings, is_wild)
        is_wild[~is_certain] &= ~_has_company(readings[~is_certain])
    is_wild[~is_wild] = _spikes(readings[~is_wild])
    return is_wild


def _has_company(readings: Array) -> Array:
    values, lengths = _runs(readings)
    sides = np.sign(readings - np.median(readings)) * wild.is_extreme(readings)
    sides = sides[lengths.cumsum() - 1]
    is_like_the_next = (sides[1:] == sides[:-1]) & (sides[1:] != 0)
    has_company = np.zeros(len(values), bool)
    has_company[1:] |= is_like_the_next
    has_company[:-1] |= is_like_the_next
    return has_company.repeat(lengths)


def _spikes(readings: Array) -> Array:
    """Whether each reading leaps from its series and back, by steps that are themselves wild."""
    values, lengths = _runs(readings)
    is_spike = np.zeros(len(values), bool)
    if len(values) > wild.FEWEST_SOUND:
        steps = np.abs(np.diff(values))
        most = 2 * wild.most_wild_among(len(steps))
        is_leap = steps > wild.farthest_sound(steps, wild.least_jump_for(readings), most)
        returns = np.abs(values[2:] - values[:-2]) <= USUAL_RETURN * np.quantile(steps, 0.9)
        is_spike[1:-1] = is_leap[:-1] & is_leap[1:] & returns & (lengths[1:-1] <= LONGEST_SPIKE)
    return is_spike.repeat(lengths)


def stuck_readings(readings: Array) -> Array:
    """Whether each of a series' readings only repeats the last, for far longer than is usual.

    A series may rest at some levels, as a soil does at freezing, so a run is also compared with
    the others near its value. One near a floor of zero is never stuck, and nor is one that ends
    without a jump, as a well's does after a drought.
    """
    values, lengths = _runs(readings)
    is_stuck = np.zeros(len(values), bool)
    is_long = lengths >= SHORTEST_STUCK
    only_rises = (np.diff(values) > 0).sum() >= RISING * (len(values) - 1)  # As a total does.
    if is_long.any() and not only_rises and (~is_long).sum() > 10 * is_long.sum() + SHORTEST_STUCK:
        is_long &= lengths >= STUCK_BEYOND_USUAL * np.quantile(lengths, 0.9)
        is_long &= (values > NEAR_ZERO * np.quantile(values, 0.99)) | (values.min() < 0)
        steps = np.abs(np.diff(values))
        is_long[:-1] &= steps > DRIFT * np.quantile(steps, 0.05)
        order = values.argsort(kind="stable")
        ordered = values[order]
        reach = max(int(NEIGHBOURING * len(values)), 5)
        for run in np.flatnonzero(is_long).tolist():
            first = np.searchsorted(ordered, values[run], "left")
            last = np.searchsorted(ordered, values[run], "right")
            alike = order[max(first - reach, 0) : last + reach]
            equal = order[first:last]
            is_stuck[run] = all(_stands_out(run, own, lengths) for own in (alike, equal))
    is_repeat = np.append(False, readings[1:] == readings[:-1])
    return np.asarray(is_stuck.repeat(lengths) & is_repeat)


def _stands_out(run: int, among: Array, lengths: Array) -> bool:
    others = lengths[among[among != run]]
    return not len(others) or lengths[run] >= STUCK_BEYOND_USUAL * np.quantile(others, 0.9)
