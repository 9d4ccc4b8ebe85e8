"""Values that stand for gaps: those that the user names, and those that probably are."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning

MARKERS = (-99999, -9999, -999.9, -999, -99.9, -99, -9, -1, 99, 999, 999.9, 9999, 99999, 999999)
FEWEST_REPEATS = 3  # Of a whole number that is none of those.
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?"

Missing = float | str | Sequence[float | str]  # As `--missing` gives it.


@dataclass(frozen=True)
class Markers:
    """What `--missing` named. The words are in lower case, and match in any.

    ranges: of the words, those such as >100 or 200:255. Among a table's cells they are only words.
    """

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, missing: Missing | None) -> Self:
        marks = parsed_markers(missing)
        numbers = tuple(mark for mark in marks if not isinstance(mark, str))
        return cls(numbers, frozenset(mark.lower() for mark in marks if isinstance(mark, str)))

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [own for word in sorted(self.words) if (own := _range_of(word))]

    def __bool__(self) -> bool:
        return bool(self.numbers or self.words)

    def masked(self, array: Array) -> Array:
        """The array, masked also wherever it holds one of the numbers, or lies in a range."""
        numbers = np.array(self.numbers, array.dtype if array.dtype.kind == "f" else float)
        values = np.asarray(array)
        return np.ma.MaskedArray(array, np.isin(values, numbers) | within(values, self.ranges))


def within(values: Array, ranges: Sequence[tuple[float, float]]) -> Array:
    is_within = np.zeros(values.shape, bool)
    for low, high in ranges:
        is_within |= (values >= np.float64(low)) & (values <= np.float64(high))
    return is_within


def _range_of(word: str) -> tuple[float, float] | None:
    if ends := re.fullmatch(f"({_NUMBER}):({_NUMBER})", word):
        return float(ends[1]), float(ends[2])
    if not (limit := re.fullmatch(f"([<>])(=?) *({_NUMBER})", word)):
        return None
    far = math.inf if limit[1] == ">" else -math.inf
    near = float(limit[3]) if limit[2] else math.nextafter(float(limit[3]), far)
    return min(near, far), max(near, far)


def parsed_markers(missing: Missing | None) -> list[float | str]:
    """Each as a number if it spells one, and else as a word."""
    marks = [] if missing is None else [missing] if np.ndim(missing) == 0 else list(missing)  # type: ignore[arg-type]
    return [_number_or_word(mark) for mark in marks]


def _number_or_word(mark: Any) -> float | str:
    try:
        number = float(mark)
    except (TypeError, ValueError):
        return str(mark).strip()
    return str(mark).strip() if math.isnan(number) else number


def warn_of_markers(name: str, values: Array) -> None:
    """A round or repeated number far beyond all the others probably stands for a gap."""
    for marker in sorted({values.min(), values.max()}):
        others = values[values != marker]
        count = len(values) - len(others)
        n_distinct = len(np.unique(others))
        is_repeated = count >= FEWEST_REPEATS and marker % 1 == 0 and marker and n_distinct > 5
        if len(others) < 5 or not (marker in MARKERS or is_repeated):
            continue
        is_far = np.abs(others - marker).min() > max(np.ptp(others), 5) / 2
        is_lone_sign = marker < -1 and others.min() >= 0 and n_distinct > 5
        if is_far or is_lone_sign:
            warnings.warn(
                f"Column '{name}' holds {marker:.10g} {count:,} time{'s' * (count > 1)}, far from "
                f"its other values. If that marks a gap, add --missing {marker:.10g}.",
                AbpWarning,
                stacklevel=1,
            )
