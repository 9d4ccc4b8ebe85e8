"""Read a result back before it replaces anything, and compare it with what it must hold.

Each check takes what the format's own reader gives, and says what differs, if anything does.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from abpkit.runtime.arrays import Array, row_slices

FLAGS = "{}_filled"  # The variable that says where another was filled.


def _values_differ(count: int) -> str | None:
    return f"{count:,} of its values read back changed" if count else None


def compare_arrays(back: Array, meant: Array) -> str | None:
    """How an array differs from `meant` outside its gaps. An axis of length one may come or go."""
    back = np.atleast_1d(back.squeeze())
    meant = np.atleast_1d(meant.squeeze())
    if back.shape != meant.shape:
        return f"it reads back with the shape {back.shape}, and not {meant.shape}"
    count = 0
    for rows in row_slices(len(meant), meant[0].size):
        values = np.ma.getdata(meant[rows])
        is_wanted = ~np.ma.getmaskarray(meant[rows]) & (values == values)
        is_changed = np.ma.getmaskarray(back[rows]) | (np.ma.getdata(back[rows]) != values)
        count += int((is_wanted & is_changed).sum())
    return _values_differ(count)


def compare_tables(back: Any, original: Any, filled: Array) -> str | None:
    """Data frames. filled: [rows, columns], the new cells, with any that were added."""
    if back.shape != filled.shape:
        return f"it reads back with {back.shape[0]:,} rows of {back.shape[1]:,} columns"
    if {*original.dtypes, *back.dtypes} == {np.dtype(float)}:  # All at once is quicker.
        old, new = original.to_numpy(), back.to_numpy()[:, : original.shape[1]]
        if ((old == new) | np.isnan(old) | filled[:, : original.shape[1]]).all():
            return None
    for place in range(original.shape[1]):
        is_observed = original.iloc[:, place].notna().to_numpy() & ~filled[:, place]
        old, new = (frame.iloc[:, place][is_observed] for frame in (original, back))
        if old.reset_index(drop=True).equals(new.reset_index(drop=True)):
            continue
        for before, after in zip(old.tolist(), new.tolist(), strict=True):
            if not _is_same_cell(before, after):
                return f"in column '{original.columns[place]}', {before!r} reads back as {after!r}"
    return None


def _is_same_cell(before: Any, after: Any) -> bool:
    # An apostrophe keeps a spreadsheet from running text, and is no part of it.
    return (after == before) is True or str(after) in (str(before), f"'{before}")


def compare_datasets(back: Any, original: Any, changed: Collection[str]) -> str | None:
    """How two undecoded data sets differ. A changed variable may differ only where flagged."""
    if lost := original.variables.keys() - back.variables.keys():
        return f"it reads back without '{min(map(str, lost))}'"
    count = 0
    for name in original.variables.keys() & set(changed):
        old = original[name].variable
        if back[name].sizes != old.sizes:
            return f"'{name}' reads back with another shape"
        for block in _blocks(old):
            before, after, flags = (
                variable.isel(block).transpose(*old.dims).values
                for variable in (old, back[name].variable, back[FLAGS.format(name)].variable)
            )
            count += int(((before != after) & (before == before) & (flags == 0)).sum())
    return _values_differ(count)


def _blocks(variable: Any) -> list[dict[Any, slice]]:
    """Whole chunks of the file along its first axis, where that keeps them small."""
    axis = variable.dims[0]
    length = variable.shape[0]
    most = max(1, 2**24 * length // variable.size)
    stored = variable.encoding.get("preferred_chunks", {}).get(axis, 1)
    return [{axis: rows} for rows in row_slices(length, 1, most // stored * stored or most)]


def compare_frames(back: Iterable[Array], n_meant: int, may_merge: bool) -> str | None:
    """A video must decode to its end. may_merge: its format joins frames that are alike."""
    count = sum(1 for _ in back)
    if count == n_meant or (may_merge and 0 < count < n_meant):
        return None
    return f"it reads back with {count:,} of its {n_meant:,} frames"
