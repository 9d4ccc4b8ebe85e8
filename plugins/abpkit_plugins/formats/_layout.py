"""Find a table's header and body among the titles, units and totals that people put around them."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abpkit_plugins.formats._dialect import Dialect

SAMPLED_ROWS = 2000
CODE = re.compile(r"0[0-9]+")  # Such as a postcode: no one writes a quantity so.
_TOTALS = {"total", "totals", "sum", "grand total"}


@dataclass(frozen=True)
class Layout:
    """rows: the lines of the body. numeric: the columns that hold mostly quantities."""

    header: list[str] | None
    rows: list[int]
    numeric: list[int]
    width: int
    header_row: int | None = None


def cell_of(line: list[str], column: int) -> str:
    return line[column] if column < len(line) else ""


def _is_header(line: list[str], columns: list[int], dialect: Dialect) -> bool:
    cells = [cell for column in columns if not dialect.is_blank(cell := cell_of(line, column))]
    if not columns or not all(map(dialect.is_number, cells)):
        return True
    # Columns are often labelled 0, 1, 2 or by year.
    labels = [int(cell) for cell in cells if cell.isascii() and cell.isdigit()]
    return len(labels) == len(cells) > 2 and all(b - a == 1 for a, b in itertools.pairwise(labels))


def _numeric_columns(lines: Sequence[list[str]], dialect: Dialect) -> list[int]:
    columns = []
    for column, cells in enumerate(itertools.zip_longest(*lines, fillvalue="")):
        filled = [cell.strip() for cell in cells if not dialect.is_blank(cell)]
        numbers = [cell for cell in filled if dialect.is_reading(cell)]
        if numbers and 2 * len(numbers) >= len(filled) and not any(map(CODE.fullmatch, numbers)):
            columns.append(column)
    return columns


def find_layout(
    line: Callable[[int], list[str]], rows: list[int], sparse: set[int], dialect: Dialect
) -> Layout:
    """rows: the lines that are not empty. sparse: those with nothing after their first cell."""
    sample = [
        line(row)
        for row in rows[: SAMPLED_ROWS // 2]
        + rows[SAMPLED_ROWS // 2 :: len(rows) // SAMPLED_ROWS + 1]
    ]
    columns = _numeric_columns(sample, dialect)
    width = max(map(len, sample), default=0)

    def is_note(row: int) -> bool:
        if row not in sparse or columns == [0] or width == 1:
            return False
        return not dialect.is_reading(first := line(row)[0]) and not dialect.is_blank(first)

    def is_label(row: int) -> bool:
        cells = [
            cell for column in columns if not dialect.is_blank(cell := cell_of(line(row), column))
        ]
        return bool(cells) and not any(map(dialect.is_reading, cells))

    rows = list(itertools.dropwhile(is_note, rows))
    header_row = None
    if rows and _is_header(line(rows[0]), columns, dialect):
        header_row = rows[0]
        rows = rows[1:]
    if header_row is not None and rows and re.fullmatch(r"\s*[-=][-=\s]+", "".join(line(rows[0]))):
        rows = rows[1:]  # A rule under the header, or dashes for units.
    while rows and is_label(rows[0]):  # More header, or units.
        above = [] if header_row is None else line(header_row)
        if above and any(dialect.is_blank(cell_of(above, column)) for column in columns):
            header_row = rows[0]  # The line above named groups of columns.
        rows = rows[1:]
    # Below the header, a lone word with its delimiters may label a row that is all gaps.
    rows = [row for row in rows if not (is_note(row) and (len(line(row)) == 1 or 0 in columns))]
    if rows and line(rows[-1])[0].strip(" :").lower() in _TOTALS:
        rows.pop()
    if width == 1 and rows:  # In one bare column, an empty line is a gap, unless all are spaced so.
        first = rows[0] if header_row is None else header_row + 1
        if (np.diff(rows) == 1).any():
            rows = [
                row for row in range(first, rows[-1] + 1) if not is_label(row) or row >= rows[0]
            ]
    header = None if header_row is None else line(header_row)
    return Layout(header, rows, columns, width, header_row)
