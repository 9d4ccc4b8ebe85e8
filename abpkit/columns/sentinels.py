"""Numbers that a file writes for a gap: those that it declares, and those that recur far off."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from abpkit.plan.wild import looks_like_a_marker
from abpkit.runtime.arrays import Array

FEWEST_OTHERS = 5
FEWEST_REPEATS = 2  # In the whole file. One alone is only suspect.
LIKE_PRICES = 0.3  # Where so large a share of the values end in a 9, 999 is one of them.
STRAY = 0.002  # Of a column's values.
TINY = 1e-20  # Some instruments mark a gap with a number too small to be measured.


def find_sentinels(
    columns: Mapping[int, Array], declared: Collection[float]
) -> dict[int, list[float]]:
    """For each of some columns of numbers, the values that mark its gaps."""
    tallies = {n: np.unique(x[np.isfinite(x)], return_counts=True) for n, x in columns.items()}
    counts = Counter[float]()
    for distinct, n_each in tallies.values():
        for place in np.flatnonzero(_are_suspicious(distinct, declared)).tolist():
            if _stands_apart(distinct[place], distinct, n_each, distinct[place] in declared):
                counts[float(distinct[place])] += int(n_each[place])
    markers = [x for x, count in counts.items() if count >= FEWEST_REPEATS or x in declared]
    found = {place: _outside(markers, *tally) for place, tally in tallies.items()}
    return {place: own for place, own in found.items() if own}


def _are_suspicious(distinct: Array, declared: Collection[float]) -> Array:
    """Whether each of a column's distinct values is a marker's number, or its round least."""
    is_suspicious = looks_like_a_marker(distinct) | np.isin(distinct, list(declared))
    if len(distinct) and distinct[0] <= -9 and distinct[0] % 1 == 0:
        is_suspicious[0] |= len(set(f"{-distinct[0]:.0f}".rstrip("0"))) == 1
    return np.asarray(is_suspicious)


def _stands_apart(value: float, distinct: Array, n_each: Array, is_declared: bool) -> bool:
    """Whether a value lies a whole range from the others, or alone below zero."""
    is_other = (distinct != value) & ~(looks_like_a_marker(distinct) & (np.abs(distinct) > 900))
    others = distinct[is_other]
    is_nines = bool(looks_like_a_marker(np.array([value]))[0])
    if is_declared and 0 < abs(value) < TINY:
        return True
    if n_each[is_other].sum() < FEWEST_OTHERS:
        return is_nines and (is_declared or value < -900)
    distance = max(others[0] - value, value - others[-1])
    if is_declared and (is_nines or value < 0):
        return bool(distance > 0)
    if value <= -9 and others[0] >= 0:
        return True
    is_far = distance >= max(_usual_range(others, n_each[is_other]), 5) and (
        is_nines or len(others) >= FEWEST_OTHERS
    )
    return bool(is_far and (value < 0 or not _are_like_prices(others)))


def _usual_range(distinct: Array, n_each: Array) -> float:
    """The range of some values, but for the few at each end that may be wild themselves."""
    ranks = n_each.cumsum() / n_each.sum()
    low, high = distinct[np.searchsorted(ranks, [STRAY, 1 - STRAY])]
    return float(high - low)


def _are_like_prices(values: Array) -> bool:
    endings = [f"{value:.10g}".endswith("9") for value in values[:: len(values) // 200 + 1]]
    return len(values) >= FEWEST_OTHERS and bool(np.mean(endings) > LIKE_PRICES)


def _outside(markers: list[float], distinct: Array, n_each: Array) -> list[float]:
    """Those of a file's markers that one column has, and not among its other values."""
    is_other = ~np.isin(distinct, markers)
    others = distinct[is_other]
    own = [marker for marker in markers if marker in distinct]
    if not len(others):
        return own
    margin = _usual_range(others, n_each[is_other]) / 4

    def is_outside(marker: float) -> bool:
        is_lone_sign = marker < 0 <= others[0]
        return is_lone_sign or not others[0] - margin <= marker <= others[-1] + margin

    return [marker for marker in own if is_outside(marker) or 0 < abs(marker) < TINY]
