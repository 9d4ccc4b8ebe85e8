"""Tell the series of a stacked table apart, and how much its rows depend on their order."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.spellings import DAY, holds_dates
from abpkit.columns.ordering.timing import Timing
from abpkit.media.names import key_of, match
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from pandas import DataFrame, Series

MOST_REPEATED = 0.1  # The share of rows that may repeat their series' time.
STACKED = 0.4  # With so large a share, a table surely holds several series.
MOST_KEYS = 8  # Of the columns that could tell series apart, so many are tried in pairs.
FEWEST_ROWS = 2  # Of a series, on average.
LEAST_MEMORY = 0.3  # The correlation between successive values that makes a table a log,
LEAST_MEMORY_UNAIDED = 0.8  # and that which does so where no column plainly gives the time.
TRIED_ROWS = 20_000
TRIED_COLUMNS = 40
INDEX = "(index)"
_KEYS = re.compile(
    r"(?<![a-z])(id|station|site|sensor|device|meter|patient|subject|well|unit|name|code)(?![a-z])"
)


def columns_of_frame(frame: "DataFrame") -> Columns:
    """By name, with the levels of any index that says more than a row's number."""
    import pandas

    found = {}
    for level, name in enumerate(frame.index.names):
        values = _starts(pandas.Series(frame.index.get_level_values(level)))
        if name is not None:
            found[str(name)] = values
        elif INDEX not in found and (values.dtype.kind in "fm" or holds_dates(values)):
            found[INDEX] = values
        elif frame.index.nlevels > 1:
            found[f"(index {level + 1})"] = values
    for name, cells in frame.reset_index(drop=True).items():
        found.setdefault(str(name).strip(), _starts(cells))
    return found


def _starts(cells: "Series") -> "Series":
    """The cells, or the start of each if they are intervals."""
    return type(cells)(cells.array.left) if hasattr(cells.array, "left") else cells


@dataclass(frozen=True)
class Ordering:
    """by: the columns that tell series apart. series: [rows], each one's place among `labels`.

    is_spread: the file's times were too coarse, and rows that shared one now have each their own.
    """

    timing: Timing
    by: list[str]
    series: Array
    labels: list[str]
    is_spread: bool = False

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

    def spread_out(self) -> Self:
        """The rows that share a time, in the file's order and evenly spaced up to the next time."""
        order = self.order
        seconds = self.timing.seconds[order]
        waits = np.diff(seconds, prepend=np.nan)
        begins = (waits != 0) | (np.diff(self.series[order], prepend=-1) != 0)
        groups = begins.cumsum() - 1
        sizes = np.bincount(groups)
        places = np.arange(len(order)) - np.flatnonzero(begins)[groups]
        usual = max(np.median(sizes), sizes[0])
        places[groups == 0] += int(usual) - sizes[0]  # The file may begin in the middle of one.
        resolution = np.nanmin(waits[waits > 0], initial=np.inf)
        spread = np.empty(len(order))
        shares = places / np.maximum(sizes, usual)[groups]
        spread[order] = seconds + shares * (resolution if np.isfinite(resolution) else 1.0)
        return replace(self, timing=replace(self.timing, seconds=spread), is_spread=True)

    def _keeps_time(self, values: Array) -> bool:
        """Whether a column gains one a day, as any other date does that is held as a number."""
        is_known = np.isfinite(values)
        if not (self.timing.is_dated and is_known.sum() > 2):
            return False
        days = self.timing.seconds[is_known] / DAY
        own = values[is_known]
        return bool(1e4 < np.median(own) < 1e5 and _is_flat(days, own - days))

    def memory(self, columns: Columns, lag: int = 1, share: float = 0.75) -> float:
        """The correlation between successive ranks of a column, which so large a share are below.

        Columns that only label a series, or that count along with the time, do not count.
        """
        order = self.order[:TRIED_ROWS]
        placing = (*self.timing.names, *self.by)
        numbers = [
            x for name, x in columns.items() if name not in placing and x.dtype.kind in "iuf"
        ]
        correlations = []
        for cells in numbers[:: len(numbers) // TRIED_COLUMNS + 1]:
            ranks = cells.iloc[order].astype(float).rank().to_numpy()
            is_known = ~np.isnan(ranks)
            if self._keeps_time(cells.to_numpy(float, na_value=np.nan)):
                continue
            series = self.series[order][is_known]
            is_pair = series[lag:] == series[:-lag]
            earlier = ranks[is_known][:-lag][is_pair]
            later = ranks[is_known][lag:][is_pair]
            only_counts = (later == earlier).all() or ((later >= earlier).all() and is_known.all())
            if len(later) > 2 and earlier.std() and later.std() and not only_counts:
                chance = 2 / math.sqrt(len(later))
                correlation = abs(np.corrcoef(earlier, later)[0, 1])
                correlations.append(correlation * (correlation > chance))
        return float(np.quantile(correlations, share)) if correlations else 0.0


def _is_flat(days: Array, values: Array) -> bool:
    """Whether some values change by far less than one a day."""
    is_later = days > np.median(days)
    if is_later.all() or not is_later.any():
        return False
    rise, wait = (np.median(x[is_later]) - np.median(x[~is_later]) for x in (values, days))
    return bool(abs(rise) < 0.3 * wait)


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
    is_distinct = whole.repeated_share <= MOST_REPEATED
    usual = whole if is_distinct else _spread_if_coarse(whole, columns)
    if by:
        return usual
    for keys in _possible_keys(columns, timing):
        # Patients' visits may all differ in time, so a column that is named as a key is tried too.
        if is_distinct and not (len(keys) == 1 and _KEYS.search(keys[0].lower())):
            break
        ordering = Ordering.of(columns, timing, keys)
        is_apart = ordering.repeated_share <= min(MOST_REPEATED, whole.repeated_share / 4)
        if not (is_apart and len(ordering.series) >= FEWEST_ROWS * len(ordering.labels)):
            continue
        if usual.repeated_share > STACKED:
            return ordering
        # A key with more values than there are rows to a time sets them apart only by chance.
        is_chance = usual.is_spread and len(ordering.labels) > 2 / (1 - whole.repeated_share)
        margin = 0.0 if usual.is_spread else 0.05
        if not is_chance and ordering.memory(columns) > usual.memory(columns) + margin:
            return ordering
    return usual


def _spread_if_coarse(whole: Ordering, columns: Columns) -> Ordering:
    """A spreadsheet drops the seconds. Each row is then most like the next, and not a later one."""
    n_sharing = round(1 / (1 - whole.repeated_share))
    is_sorted = (np.diff(whole.timing.seconds)[np.diff(whole.series) == 0] >= 0).all()
    if n_sharing < 2 or not is_sorted or len(whole.series) < 4 * n_sharing:
        return whole
    spread = whole.spread_out()
    near, far = (spread.memory(columns, lag) for lag in (1, n_sharing))
    return spread if near > LEAST_MEMORY_UNAIDED and 1 - near < 0.75 * (1 - far) else whole
