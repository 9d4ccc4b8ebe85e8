"""Columns whose cells are no quantities: ticks, and numbers that name things."""

import math
from typing import TYPE_CHECKING

import numpy as np

from abpkit.media.names import key_of, words_of
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

BEYOND_CHANCE = 3.5  # In standard errors.
MOSTLY_BLANK = 0.9
_TICKS = {"x", "y", "yes", "true", "1", "on", "checked", "selected", "ticked"}
_NAMING = {"id", "key", "code", "zip", "zipcode", "postcode", "postal", "plz", "fips", "geoid"}
_NAMING |= {"phone", "telephone", "tel", "fax", "ssn", "isbn", "ean", "upc", "sku", "iban"}
_NUMBERING = {"number", "num", "no", "nr", "account", "mobile"}  # Quantities have such names too.


def is_a_tick_box(cells: "Series", usual_blank_share: float) -> bool:
    """Whether a column has one mark, and blanks that may mean no.

    A word that is no tick, with no more blanks than other columns have, is a constant with gaps.
    """
    if cells.dtype == float and np.nanmax(cells.to_numpy(), initial=1) > 1:  # No tick, and quick.
        return False
    present = cells.dropna()
    if present.empty or len(present) == len(cells) or cells.dtype.kind in "mM":
        return False
    mark = key_of(present.iloc[0])
    if any(key_of(cell) != mark for cell in present.iloc[:100]):  # Most columns end here, quickly.
        return False
    if (present.astype(object).map(key_of) != mark).any():
        return False
    if mark in _TICKS or not any(map(str.isalnum, mark)):
        return True
    if not isinstance(present.iloc[0], str):
        return False
    standard_error = math.sqrt(usual_blank_share * (1 - usual_blank_share) / len(cells))
    return bool(cells.isna().mean() > usual_blank_share + BEYOND_CHANCE * standard_error)


def is_for_remarks(blank_share: float, usual_blank_share: float) -> bool:
    """Whether a column of words is so much emptier than the others that a blank may say nothing."""
    return blank_share > max(MOSTLY_BLANK, usual_blank_share + 0.5)


def names_things(name: str, values: Array) -> bool:
    """Whether some numbers are labels, such as postcodes, by their column's name or their form."""
    if not len(values) or (values % 1 != 0).any() or values.min() < 0:
        return False
    last_word = "".join(words_of(name)[-1:])
    if last_word in _NAMING:
        return True
    width = len(f"{values.max():.0f}")
    has_one_width = values.min() >= 10.0 ** (width - 1)
    if not has_one_width or (values % 10 == 0).mean() > 0.5:
        return False
    if last_word in _NUMBERING:
        return width >= 4
    # A quantity that ranged so widely would spill over into another number of digits.
    is_scattered = np.ptp(values) > 0.6 * 10.0**width and np.median(values) > 0.3 * 10.0**width
    n_distinct = len(np.unique(values))
    is_a_list = width >= 5 and 2 < n_distinct <= len(values) / 8
    is_serial = width >= 6 and n_distinct > max(0.98 * len(values), 100)
    return bool(is_scattered and (is_a_list or is_serial))
