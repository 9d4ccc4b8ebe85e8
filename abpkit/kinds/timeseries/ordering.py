"""Tell the series of a stacked table apart, and whether its rows depend on their order at all."""

import itertools
import logging
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from abpkit.kinds.timeseries.timing import Columns, Timing, candidates, read_timing
from abpkit.media.names import key_of, match
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning, unknown_name

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_REPEATED = 0.1  # The share of rows that may repeat their series' time.
MOST_KEYS = 8  # Of the columns that could tell series apart, so many are tried in pairs.
FEWEST_ROWS = 2  # Of a series, on average.
LEAST_MEMORY = 0.3  # The correlation between successive values that makes a table a log.
TRIED_ROWS = 20_000
INDEX = "(index)"
_KEYS = re.compile(
    r"(?<![a-z])(id|station|site|sensor|device|meter|patient|subject|well|unit|name|code)(?![a-z])"
)

log = logging.getLogger("abpkit")


def columns_of_frame(frame: "DataFrame") -> Columns:
    """By name, with the levels of any index that says more than a row's number."""
    import pandas

    found = {}
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is not None or values.dtype.kind in "mM" or hasattr(values.dtype, "freq"):
            found[INDEX if name is None else str(name)] = pandas.Series(values)
    for place, name in enumerate(frame.columns):
        found.setdefault(str(name).strip(), frame.iloc[:, place].reset_index(drop=True))
    return found


@dataclass(frozen=True)
class Ordering:
    """by: the columns that tell series apart. series: [rows], each one's place among `labels`."""

    timing: Timing
    by: list[str]
    series: Array
    labels: list[str]

    @classmethod
    def of(cls, columns: Columns, timing: Timing, by: Sequence[str]) -> Self:
        import pandas

        places = match(by, list(columns))
        if None in places:
            raise unknown_name("--by", by[places.index(None)], columns, "The columns")
        names = [list(columns)[place or 0] for place in places]
        if not names:
            return cls(timing, [], np.zeros(len(timing.seconds), int), [""])
        keys = pandas.DataFrame({name: columns[name] for name in names})
        if (empty := keys.isna().any(axis=1)).any():
            raise AbpError(
                f"in data row {int(empty.argmax()) + 1:,}, {' or '.join(names)} is empty, so its "
                "series is not known. Fill that in."
            )
        series = keys.groupby(names, sort=False, observed=True).ngroup().to_numpy()
        firsts = keys.iloc[np.unique(series, return_index=True)[1]]
        labels = [", ".join(map(key_of, row)) for row in firsts.itertuples(index=False)]
        return cls(timing, names, series, labels)

    @property
    def order(self) -> Array:
        """The rows, series by series in time's order. Repeats keep their own."""
        return np.lexsort((self.timing.seconds, self.series))

    @property
    def repeated_share(self) -> float:
        order = self.order
        is_repeat = (np.diff(self.timing.seconds[order]) == 0) & (np.diff(self.series[order]) == 0)
        return float(is_repeat.sum() / len(order))

    def memory(self, columns: Columns) -> float:
        """The correlation between successive ranks of a column, at the columns' upper quartile.

        Columns that only label a series, or that count along with the time, do not count.
        """
        order = self.order[:TRIED_ROWS]
        follows = np.diff(self.series[order]) == 0
        correlations = []
        for name, cells in columns.items():
            if name in (*self.timing.names, *self.by) or cells.dtype.kind not in "iuf":
                continue
            ranks = cells.iloc[order].astype(float).rank().to_numpy()
            is_pair = follows & ~np.isnan(ranks[1:] + ranks[:-1])
            earlier = ranks[:-1][is_pair]
            later = ranks[1:][is_pair]
            only_counts = (later >= earlier).all() and not np.isnan(ranks).any()
            if len(later) > 2 and earlier.std() and later.std() and not only_counts:
                chance = 2 / math.sqrt(len(later))
                correlation = abs(np.corrcoef(earlier, later)[0, 1])
                correlations.append(correlation * (correlation > chance))
        return float(np.quantile(correlations, 0.75)) if correlations else 0.0


def _possible_keys(columns: Columns, timing: Timing) -> Iterator[list[str]]:
    """Columns of labels that have no gaps, alone and then in pairs. Those named so come first."""
    merits = {}
    for name, cells in columns.items():
        if name in timing.names or cells.dtype.kind in "mM" or cells.isna().any():
            continue
        is_number = cells.dtype.kind in "iuf"
        count = cells.nunique()
        if 1 < count <= len(cells) / FEWEST_ROWS:
            is_fraction = is_number and bool((cells % 1).any())
            merits[name] = (not _KEYS.search(name.lower()), is_fraction, is_number, count)
    names = sorted(merits, key=merits.__getitem__)[:MOST_KEYS]
    yield from ([name] for name in names)
    yield from map(list, itertools.combinations(names, 2))


def with_series(columns: Columns, timing: Timing, by: Sequence[str] | None) -> Ordering:
    """Unless `by` is given, the fewest columns under which no series repeats its times."""
    whole = Ordering.of(columns, timing, by or ())
    if by:
        return whole
    is_distinct = whole.repeated_share <= MOST_REPEATED
    for keys in _possible_keys(columns, timing):
        # Patients' visits may all differ in time, so a column that is named as a key is tried too.
        if is_distinct and not (len(keys) == 1 and _KEYS.search(keys[0].lower())):
            break
        ordering = Ordering.of(columns, timing, keys)
        is_apart = ordering.repeated_share <= min(MOST_REPEATED, whole.repeated_share / 4)
        is_long_enough = len(ordering.series) >= FEWEST_ROWS * len(ordering.labels)
        if (
            is_apart
            and is_long_enough
            and (not is_distinct or ordering.memory(columns) > whole.memory(columns) + 0.05)
        ):
            return ordering
    return whole


def find_ordering(columns: Columns, by: Sequence[str] | None) -> Ordering | None:
    """By the first time under which the rows depend on their order, or else by the best one."""
    found = []
    for names in candidates(columns):
        timing = read_timing(columns, names)
        if timing.is_unread.mean() < 0.5:
            ordering = with_series(columns, timing, by)
            if is_serial(ordering, columns):
                return ordering
            found.append(ordering)
    return min(found, key=lambda one: one.repeated_share > MOST_REPEATED, default=None)


def is_serial(ordering: Ordering, columns: Columns) -> bool:
    # Some loggers write many rows twice, but records of one day or year are no series.
    return ordering.repeated_share <= 0.5 and ordering.memory(columns) >= LEAST_MEMORY


def has_an_order(columns: Columns) -> bool:
    """Whether a table is a log. If it has a time and is none, that is said."""
    if len(columns) == 1:
        return True
    with warnings.catch_warnings(action="ignore"):  # Reading proper says the same.
        ordering = find_ordering(columns, None)
    if ordering is None:
        return False
    timing = ordering.timing
    if not is_serial(ordering, columns):
        if timing.is_dated:
            log.info(
                f"The rows hardly depend on the time in '{timing.names[0]}', so they are taken as "
                "unordered. For a time series, add --time or --by."
            )
        return False
    is_empty = np.any([columns[name].isna().to_numpy() for name in timing.names], 0)
    if timing.is_unread.any() and is_empty[timing.is_unread].all():
        message = f"DATA: {timing.complaint(columns)}, so the rows are taken as unordered."
        warnings.warn(f"{message} For a time series, give each its time.", AbpWarning, 1)
        return False
    return True
