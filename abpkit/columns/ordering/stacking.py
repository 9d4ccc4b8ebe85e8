"""A long file, whose series are different variables: give each a column of its own."""

import re
from collections.abc import Sequence

import numpy as np

from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.series import Ordering
from abpkit.columns.views import View
from abpkit.media.names import words_of
from abpkit.runtime.arrays import Array

MOST_COLUMNS = 512
MOST_ABSENT = 20  # Times as many cells as the file has.
FEWEST_VALUES = 10
UNLIKE = 20.0  # Series whose spreads or levels differ by so many spreads cannot share a scale.
_VARIABLES = re.compile(
    r"variable|var|param|parameter|element|measure|measurement|field|metric|indicator|pollutant"
    r"|analyte|quantity|units?|channel|tag"
)


def has_unlike_series(columns: Columns, ordering: Ordering) -> bool:
    """Whether the series of a file are of different quantities, by their key or their scales."""
    n_series = len(ordering.labels)
    spread_out = _spread_out(columns, ordering)
    n_cells = n_series * len(np.unique(ordering.timing.seconds))
    if n_series < 2 or n_series * len(spread_out) > MOST_COLUMNS:
        return False
    if n_cells > MOST_ABSENT * len(ordering.series):
        return False
    if any(_VARIABLES.fullmatch("".join(words_of(name)[-1:])) for name in ordering.by):
        return True
    numbers = [columns[name] for name in spread_out if columns[name].dtype.kind in "iuf"]
    for cells in numbers if len(numbers) <= 2 or n_cells < 3 * len(ordering.series) else ():
        groups = cells.astype(float).groupby(ordering.series)
        low, middle, high = (
            groups.quantile(x)[groups.count() >= FEWEST_VALUES] for x in (0.02, 0.5, 0.98)
        )
        spreads = (high - low)[high > low]
        if len(spreads) and max(spreads.max(), np.ptp(middle)) > UNLIKE * spreads.min():
            return True
    return False


def _spread_out(columns: Columns, ordering: Ordering) -> list[str]:
    """The columns of which each series gets its own: numbers that vary, and any with gaps."""
    found = []
    for name, cells in columns.items():
        if name in (*ordering.timing.names, *ordering.by) or cells.isna().all():
            continue
        is_number = cells.dtype.kind in "iuf"
        if cells.isna().any() or (is_number and cells.groupby(ordering.series).nunique().max() > 1):
            found.append(name)
    return found


def side_by_side(columns: Columns, ordering: Ordering, names: Sequence[str]) -> View:
    """A row for each time, with a column for each series. `names` are those of DATA's columns."""
    import pandas

    seconds = ordering.timing.seconds
    keys = pandas.DataFrame({"series": ordering.series, "seconds": seconds})
    keys["repeat"] = keys.groupby(["series", "seconds"]).cumcount()
    slots = keys.groupby(["seconds", "repeat"]).ngroup().to_numpy()
    firsts = np.unique(slots, return_index=True)[1]
    by_series = np.full((len(firsts), len(ordering.labels)), -1)
    by_series[slots, ordering.series] = np.arange(len(slots))

    made: list[tuple[str, str, Array]] = [(name, name, firsts) for name in ordering.timing.names]
    spread_out = [name for name in _spread_out(columns, ordering) if name in names]
    for name in spread_out:
        for label, rows in zip(ordering.labels, by_series.T, strict=True):
            made.append((f"{name} of {label}", name, rows))
    frame = pandas.DataFrame(
        {title: columns[name].reindex(rows).reset_index(drop=True) for title, name, rows in made}
    )
    places = np.array([names.index(name) if name in names else 0 for _, name, _ in made])
    rows = np.column_stack([own for _, _, own in made])
    return View(frame, rows, np.broadcast_to(places, rows.shape))
