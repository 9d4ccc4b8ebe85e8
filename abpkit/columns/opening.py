"""Open DATA as a table, with all that marks a gap made one."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from abpkit.columns import frames
from abpkit.columns.options import ColumnOptions, chosen_ranges
from abpkit.columns.sentinels import find_sentinels
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Formats, as_frame
from abpkit.media.sources import Source, describe, is_frame
from abpkit.runtime import limits
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, TwoReadings, blaming

if TYPE_CHECKING:
    from pandas import DataFrame

LISTED = 4

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Opened:
    """A table's `contents` as they were read, and its `frame`, in which every gap is blank.

    is_labelled: it is a table's file or a data frame, and not a bare array.
    adds: which of "columns" and "rows" can be added to it.
    is_unread: [rows, columns], the words among numbers that stand for a value, if there are any.
    """

    contents: Contents
    frame: "DataFrame"
    files: list[Path]
    is_labelled: bool
    adds: tuple[str, ...]
    is_unread: Array | None = None

    @property
    def where(self) -> str:
        return describe(self.files[0] if self.files else None)

    @property
    def names(self) -> list[str]:
        return [str(name).strip() for name in self.frame.columns]

    @property
    def doubts(self) -> list[TwoReadings]:
        return [TwoReadings(*rival) for rival in self.contents.facts.get("rivals", ())]

    def check_can_add(self, what: str, option: str) -> None:
        if what not in self.adds:
            raise AbpError(f"{option}: {what} cannot be added to it. Give a CSV file or a frame.")

    def with_rows(self, values: "DataFrame", sources: Array) -> Self:
        """The table with other `values`, each of whose rows is an old one, or new if it is -1."""
        is_old = (sources >= 0)[:, None]
        frame = values.mask(self.frame.isna().to_numpy()[sources] & is_old)
        is_unread = None if self.is_unread is None else self.is_unread[sources] & is_old
        facts = self.contents.facts | {"source_rows": sources}
        contents = replace(self.contents, values=values, facts=facts)
        return replace(self, contents=contents, frame=frame, is_unread=is_unread)


def open_table(source: Source, formats: Formats, options: ColumnOptions) -> Opened:
    """Open a file, a folder's only table, a data frame or an array."""
    if not isinstance(source, Path):
        return _of_an_object(source, formats)
    is_array = formats.holds_an_array(source)
    path = source if is_array else find_file(source, "tables", formats)
    contents = formats.read_frame(path)
    limits.check_table(contents.values.shape, path)
    frame = frames.without_marker(contents.values, formats.missing)
    opened = Opened(contents, frame, [path], not is_array, formats.of(path, "tables").adds)
    with blaming(path):
        frame = frame if is_array else _without_sentinels(opened, options)
    return replace(opened, frame=frame, is_unread=_unread_cells(opened))


def _of_an_object(source: Any, formats: Formats) -> Opened:
    if is_frame(source):
        contents = Contents(frames.dense(source), facts={"columns": True})
    else:
        contents = as_frame(Contents(source.copy(), facts={"columns": False}), "DATA")
    limits.check_table(contents.values.shape, "DATA")
    frame = frames.without_marker(contents.values, formats.missing)
    return Opened(contents, frame, [], is_frame(source), ("columns", "rows") * is_frame(source))


def _without_sentinels(opened: Opened, options: ColumnOptions) -> "DataFrame":
    """The frame without the numbers that mark its gaps. A `--range` vouches for what it holds."""
    frame = opened.frame.copy(deep=False)
    ranges = chosen_ranges(options, opened.names, may_lack=True)
    numbers = {
        place: cells.to_numpy(float, na_value=np.nan)
        for place, (_, cells) in enumerate(frame.items())
        if cells.dtype.kind in "iuf"
    }
    counts = Counter[float]()
    for place, markers in find_sentinels(numbers, opened.contents.facts.get("markers", ())).items():
        low, high = ranges.get(place, (np.inf, -np.inf))
        is_gap = np.isin(numbers[place], [x for x in markers if not low <= x <= high])
        counts.update(numbers[place][is_gap].tolist())
        frame.isetitem(place, frame.iloc[:, place].mask(is_gap))
    if counts:
        listed = ", ".join(
            f"{x:.10g} ({n:,} cell{'s' * (n > 1)})" for x, n in counts.most_common(LISTED)
        )
        more = f" and {len(counts) - LISTED} more" * (len(counts) > LISTED)
        log.info(
            f"{opened.where}: gaps are marked by {listed}{more}, far from all else. "
            "To keep such a value, add --range 'NAME=:'."
        )
    return frame


def _unread_cells(opened: Opened) -> Array | None:
    """Mark the words that the reader has left among numbers, and say what they are."""
    unread = opened.contents.facts.get("unread")
    if not unread:
        return None
    is_unread = np.zeros(opened.frame.shape, bool)
    for count, (place, words) in enumerate(unread.items()):
        for rows in words.values():
            is_unread[rows, place] = True
        word, rows = next(iter(words.items()))
        n_others = int(is_unread[:, place].sum()) - 1
        if count < LISTED:
            log.info(
                f"{opened.where}: column '{opened.names[place]}' holds '{word}' in data row "
                f"{rows[0] + 1:,}{f', and {n_others:,} more such cells' * bool(n_others)}. That "
                f"stays, and is not learned from. If it marks a gap, add --missing '{word}'."
            )
    return is_unread
