"""Write a text table again, with new text only in its new cells. All else stays byte for byte."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abpkit.plugin import AbpError, AbpWarning, Contents
from abpkit_plugins.formats._dialect import SPACES
from abpkit_plugins.formats._layout import sampled
from abpkit_plugins.formats._numbers import Spelling
from abpkit_plugins.formats._records import LINE_ENDS, Quoted, cells_of, spans_of
from abpkit_plugins.formats._text_table import TextTable

NO_VALUE = "NA"  # Among blanks, an empty cell needs a word.
ADDED_WIDTH = 10
_MAY_RUN = re.compile(r"[=@]|[+-](?![0-9.,]*(?:[eE][-+]?[0-9]+)?(?:[,;|\t\"\r\n]|$))")
_CALL = re.compile(r"\s*(=\w|[=+@-][\w.]+[(|])")  # Outside the table, dashes are only ornament.


@dataclass(frozen=True)
class Style:
    """How a column's cells look. width: that to which they are padded on the left, if they are."""

    spelling: Spelling
    is_quoted: bool
    width: int
    before: str
    after: str
    gap: str

    @classmethod
    def of(cls, sample: tuple[str, ...], spelling: Spelling) -> "Style":
        dialect = spelling.dialect
        cells = [cell for cell in sample if not dialect.is_blank(cell)] or [""]

        def usual(features: Any) -> Any:
            return Counter(features).most_common(1)[0][0]

        is_padded = any(cell.startswith(" ") for cell in cells)
        widths = {len(cell.rstrip()) for cell in cells if cell.startswith(" ")}
        return cls(
            spelling,
            usual(type(cell) is Quoted for cell in cells),
            widths.pop() if is_padded and len(widths) == 1 else 0,
            usual(cell[: len(cell) - len(cell.lstrip())] for cell in cells),
            usual(cell[len(cell.rstrip()) :] for cell in cells),
            usual([cell for cell in sample if dialect.is_blank(cell)] or [""]),
        )

    def written(self, value: Any) -> str:
        """A value as it stands in the file. None is a gap."""
        dialect = self.spelling.dialect
        if value is None:
            gap = self.gap or NO_VALUE * (dialect.delimiter == SPACES)
            return dialect.written(gap, type(self.gap) is Quoted)
        text = self.spelling.spell(value)
        if dialect.delimiter == SPACES and dialect.fields and not self.is_quoted:
            return text
        padded = text.rjust(self.width) if self.width else self.before + text
        return dialect.written(padded + self.after, self.is_quoted)


def _values_of(cells: Any) -> NDArray[Any]:
    """A column as an array. Plain numbers stay so, as objects would take four times the memory."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf":
        return np.asarray(cells)
    return np.asarray(cells.to_numpy(object, copy=True, na_value=None))


class Rewriter:
    """Puts the new cells, columns and rows of some contents into the table that they came from."""

    def __init__(self, table: TextTable, contents: Contents) -> None:
        self.table = table
        self.dialect = table.dialect
        self.frame = contents.values
        self.changed = np.asarray(contents.missing)
        self.sources = np.asarray(contents.facts.get("source_rows", range(len(self.frame))))
        self.n_escaped = 0
        self._styles: dict[int, Style] = {}
        self._values: dict[int, NDArray[Any]] = {}

    def _style(self, column: int) -> Style:
        if column not in self._styles:
            table = self.table
            sample = table.sample[column] if column < table.layout.width else ()
            spelling = table.spellings.get(column, Spelling(self.dialect))
            self._styles[column] = Style.of(sample, spelling)
        return self._styles[column]

    def _written(self, row: int, column: int) -> str:
        if column not in self._values:
            self._values[column] = _values_of(self.frame.iloc[:, column])
        value = self._values[column].item(row)
        is_gap = isinstance(value, float) and math.isnan(value)
        return self._style(column).written(None if is_gap else value)

    def records(self) -> Iterator[str]:
        """The text of each line of the new file."""
        table = self.table
        own_rows = np.flatnonzero(self.sources >= 0)
        ends = np.append(own_rows[1:], len(self.sources))
        slots = {table.layout.rows[source]: n for n, source in enumerate(self.sources[own_rows])}
        has_changes = np.asarray(self.changed[:, : table.layout.width].any(1))
        for number, record in enumerate(table.records):
            if (slot := slots.get(number)) is None:
                yield self._other_line(number, record)
                continue
            row = int(own_rows[slot])
            record = self._as_text(record)
            columns = np.flatnonzero(self.changed[row]).tolist() if has_changes[row] else []
            lines = [self._row(record, row, columns)]
            lines += [self._added_row(record, new) for new in range(row + 1, ends[slot])]
            for line in lines[:-1]:
                yield line if line[-1] in LINE_ENDS else line + self.dialect.newline
            yield lines[-1]

    def _row(self, record: str, row: int, columns: list[int]) -> str:
        width = self.table.layout.width
        if own := {column: self._written(row, column) for column in columns if column < width}:
            record = self._spliced(record, own)
        added = [self._written(row, column) for column in range(width, self.frame.shape[1])]
        return self._extended(record, added) if added else record

    def _added_row(self, model: str, row: int) -> str:
        """A row that the file lacked. It looks like the one before it."""
        own = self.frame.iloc[row]
        earlier = self.frame.iloc[np.flatnonzero(self.sources[:row] >= 0)[-1]]
        is_the_same = (own.to_numpy() == earlier.to_numpy()) & ~self.changed[row]
        is_the_same |= (own.isna() & earlier.isna()).to_numpy()
        return self._row(model, row, np.flatnonzero(~is_the_same).tolist())

    def _other_line(self, number: int, record: str) -> str:
        """A line of the header gets the names of new columns, or else empty cells for them."""
        layout = self.table.layout
        header_row = layout.header_row
        if number == header_row:
            record = self._as_text(record)
        elif self.dialect.delimiter != SPACES and _MAY_RUN.search(record):
            record = self._as_text(record, _CALL)
        names = list(map(str, self.frame.columns[layout.width :]))
        if not names or header_row is None or not header_row <= number < layout.rows[0]:
            return record
        if number == header_row:
            if self.dialect.delimiter == SPACES:
                names = ["_".join(name.split()) for name in names]
            return self._extended(record, list(map(self.dialect.written, names)), is_header=True)
        is_delimited = self.dialect.delimiter != SPACES and self.dialect.delimiter in record
        return self._extended(record, [""] * len(names)) if is_delimited else record

    def _as_text(self, record: str, dangerous: re.Pattern[str] | None = None) -> str:
        """A record in which no cell would run as a formula."""
        dialect = self.dialect
        if dialect.delimiter == SPACES or not _MAY_RUN.search(record):
            return record
        escaped = {
            column: dialect.written(cell, type(cell) is Quoted)
            for column, cell in enumerate(cells_of([record], dialect)[0])
            if dialect.runs_as_a_formula(cell)
            and (dangerous.match(cell) if dangerous else not self._is_flagged_number(column, cell))
        }
        self.n_escaped += len(escaped)
        return self._spliced(record, escaped) if escaped else record

    def _is_flagged_number(self, column: int, cell: str) -> bool:
        spelling = self.table.spellings.get(column)
        return spelling is not None and spelling.parse(cell) is not None

    def _spliced(self, record: str, cells: Mapping[int, str]) -> str:
        """A record with other text in some of its cells."""
        body = record.rstrip(LINE_ENDS)
        ending = record[len(body) :]
        if self.dialect.fields:
            return self._aligned(body, cells) + ending
        body += self.dialect.delimiter * (max(cells) + 1 - len(spans_of(body, self.dialect)))
        spans = spans_of(body, self.dialect)
        for column in sorted(cells, reverse=True):
            if column < len(spans):
                body = body[: spans[column][0]] + cells[column] + body[spans[column][1] :]
        later = [cells.get(n, NO_VALUE) for n in range(len(spans), max(cells) + 1)]
        return " ".join([body.rstrip(), *later]) + ending if later else body + ending

    @cached_property
    def _edges(self) -> list[tuple[bool, int]]:
        """For each field: whether its cells end at one place, and that place or their start."""
        table = self.table
        rows = [spans_of(table.records[row], self.dialect) for row in sampled(table.layout.rows)]
        edges = []
        for spans, (_, last) in zip(zip(*rows, strict=False), self.dialect.fields, strict=False):
            filled = [span for span in spans if span[0] < span[1]] or [(0, last)]
            start, end = (Counter(side).most_common(1)[0] for side in zip(*filled, strict=True))
            edges.append((True, end[0]) if end[1] >= start[1] else (False, start[0]))
        return edges

    def _aligned(self, body: str, cells: Mapping[int, str]) -> str:
        """Each new cell lines up with its column, and moves others only if it has no room."""
        spans = spans_of(body, self.dialect)
        line = ""
        for column, (start, end) in enumerate(spans):
            text = cells.get(column, body[start:end])
            if column in cells:
                is_right_aligned, edge = self._edges[column]
                start = edge - len(text) if is_right_aligned else edge
            if text:
                line = line.ljust(max(start, len(line) + bool(line))) + text
        rest = body[max((end for start, end in spans if start < end), default=0) :]
        return line + rest if rest.strip() else line.ljust(len(body) * bool(rest))

    def _extended(self, record: str, cells: list[str], is_header: bool = False) -> str:
        body = record.rstrip(LINE_ENDS)
        ending = record[len(body) :]
        dialect = self.dialect
        width = self.table.layout.width
        if dialect.delimiter == SPACES:
            names = map(str, self.frame.columns[width:])
            sizes = [max(len(name), ADDED_WIDTH) + 1 if dialect.fields else 0 for name in names]
            padded = (" " + cell.rjust(size) for cell, size in zip(cells, sizes, strict=True))
            return body.rstrip().ljust(self._length) + "".join(padded) + ending
        width -= self.table.n_unnamed * is_header
        body += dialect.delimiter * (width - len(spans_of(body, dialect)))
        end = spans_of(body, dialect)[width - 1][1]
        return dialect.delimiter.join([body[:end], *cells]) + body[end:] + ending

    @cached_property
    def _length(self) -> int:
        """That of the table's aligned lines."""
        layout = self.table.layout
        header_row = layout.header_row
        header = "" if header_row is None else self.table.records[header_row].rstrip()
        return max(self.dialect.fields[-1][1], len(header)) if self.dialect.fields else 0


def write_again(table: TextTable, contents: Contents, path: Path) -> None:
    header = table.layout.header
    if contents.values.shape[1] > table.layout.width and header and header.row is None:
        raise AbpError("its preamble lists its columns, so none can be added. Use --samples.")
    rewriter = Rewriter(table, contents)
    with path.open("w", encoding=table.dialect.encoding, newline="") as file:
        file.write(table.dialect.prefix)
        file.writelines(rewriter.records())
    if count := rewriter.n_escaped:
        message = f"An apostrophe was put before {count:,} cell{'s' * (count > 1)} of text"
        warnings.warn(f"{message} that a spreadsheet would run as a formula.", AbpWarning, 1)
