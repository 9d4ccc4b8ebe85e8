"""Excel workbooks."""

import datetime
import io
import itertools
import warnings
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, hookimpl
from abpkit_plugins.formats._dialect import LIMIT, Dialect
from abpkit_plugins.formats._frames import FrameFormat
from abpkit_plugins.formats._gap_words import gaps_among_words
from abpkit_plugins.formats._layout import Layout, find_layout
from abpkit_plugins.formats._layout import Sheet as Grid
from abpkit_plugins.formats._numbers import are_stray
from abpkit_plugins.formats._sheet_xml import Place, Sheet, merged_ranges
from abpkit_plugins.formats._strays import declared_markers, unread_cells

LARGEST = 2**29  # Unpacked bytes.
MOST_CELLS = 2**24  # In the rows and columns that hold anything.
LAST_ROW = 2**20

Cells = dict[int, dict[int, Any]]  # The values of a sheet, by row and then by column.


@dataclass(frozen=True)
class Origin:
    """Where a frame's cells lie. covered: those that only show a merged cell's value."""

    path: Path
    title: str
    epoch: datetime.datetime
    rows: list[int]
    columns: list[int]
    covered: frozenset[Place]
    header_row: int | None


def _read_sheets(path: Path) -> tuple[dict[str, Cells], datetime.datetime]:
    """Only cells that hold something take memory. Formulas count by their last values."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > LARGEST:
            raise AbpError(f"{path}: it unpacks to over {LARGEST >> 20} MiB. Save it as CSV.")
    sheets: dict[str, Cells] = {}
    n_cells = 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # One formatted cell may claim the whole sheet.
            cells = sheets[sheet.title] = {}
            for row, line in enumerate(sheet.iter_rows(values_only=True), start=1):
                n_cells += len(line)
                if row > LAST_ROW or n_cells > 4 * MOST_CELLS:
                    raise _too_large(path)
                if held := {
                    n: x for n, x in enumerate(line, 1) if x is not None and str(x).strip()
                }:
                    cells[row] = held
    return sheets, book.epoch


def _too_large(path: Path) -> AbpError:
    return AbpError(f"{path}: it spans over {MOST_CELLS:,} cells. Save the table as CSV.")


def _add_covered_rows(cells: Cells, ranges: list[tuple[int, int, int, int]]) -> None:
    """A row beside a tall merged cell is no blank line, even if all its other cells are gaps."""
    last = max(cells, default=0)
    reached: dict[int, int] = {}
    for left, top, right, bottom in sorted(ranges):
        if left == right and left in cells.get(top, {}) and top > reached.get(left, 0):
            reached[left] = bottom
            for row in range(top, min(bottom, last) + 1):
                cells.setdefault(row, {})


def _spread_merged(
    cells: Cells, ranges: list[tuple[int, int, int, int]], columns: list[int], path: Path
) -> frozenset[Place]:
    """Give each covered cell the value of its merged cell, and return their places."""
    rows = np.array(sorted(cells))
    covered: set[Place] = set()
    for left, top, right, bottom in ranges:
        value = cells.get(top, {}).get(left)
        inside = [column for column in columns if left <= column <= right]
        first, last = np.searchsorted(rows, [top, bottom + 1])
        for row in rows[first:last].tolist() if inside else ():
            cells[row].update(dict.fromkeys(inside, value))
            covered.update((row, column) for column in inside if (row, column) != (top, left))
        if len(covered) > MOST_CELLS:
            raise _too_large(path)
    return frozenset(covered)


def _layout(cells: Cells, columns: list[int], header_line: int | None) -> Layout:
    def line(row: int) -> list[str]:
        return [str(cells.get(row, {}).get(column, "")) for column in columns]

    def is_plain(row: int, profile: object) -> bool:
        return any(not isinstance(cell, str) for cell in cells[row].values())

    grid = Grid(line, [row for row in sorted(cells) if cells[row]], is_plain)
    layout = find_layout(grid, header_line or None, has_header=header_line != 0)
    if not layout.rows:
        return layout
    covered = [row for row in cells if not cells[row] and row > layout.rows[0]]
    return replace(layout, rows=sorted({*layout.rows, *covered}))


def _strays(column: list[Any], dialect: Dialect) -> dict[str, list[int]]:
    """The rows of each word in a column of numbers. There are none in a column of words."""
    strays: dict[str, list[int]] = {}
    numbers = []
    for row, cell in enumerate(column):
        if type(cell) in (int, float):
            numbers.append(cell)
        elif cell is not None and not dialect.is_blank(text := str(cell).strip()):
            strays.setdefault(text, []).append(row)
    is_text_of_numbers = any(dialect.is_number(x) or LIMIT.fullmatch(x) for x in strays)
    if is_text_of_numbers or not (numbers and are_stray(strays, np.array(numbers, float))):
        return {}
    return strays


def _columns(values: list[list[Any]], names: list[str], dialect: Dialect, path: Path) -> list[Any]:
    """A series for each, of floats if all its cells are numbers or gaps."""
    import pandas

    texts = [{cell for cell in column if isinstance(cell, str)} for column in values]
    has_words = [not all(map(dialect.is_blank, own)) for own in texts]
    among_numbers = {
        x.strip() for own, words in zip(texts, has_words, strict=True) if not words for x in own
    }
    columns = []
    for column, gaps, words, name in zip(values, texts, has_words, names, strict=True):
        if words:
            distinct = gaps | ({""} if None in column else set())
            gaps = gaps_among_words(distinct, dialect, among_numbers, (), (path, name))
        series = pandas.Series([None if cell in gaps else cell for cell in column], dtype=object)
        is_numbers = all(type(cell) in (int, float) for cell in series.dropna())
        columns.append(series.astype(float) if is_numbers else series)
    return columns


class Workbook(FrameFormat):
    """The sheet of an .xlsx file that has the most values. Only its filled cells change."""

    suffixes = (".xlsx",)
    adds = ("columns",)
    longest = MappingProxyType({".xlsx": LAST_ROW - 1})

    def read_frame(self, path: Path) -> Contents:
        import pandas

        try:
            sheets, epoch = _read_sheets(path)
            title = max(sheets, key=lambda name: sum(map(len, sheets[name].values())))
            ranges = merged_ranges(path, title)
        except (zipfile.BadZipFile, zlib.error, SyntaxError, TypeError, StopIteration) as error:
            raise AbpError(f"{path}: it is damaged, or not a workbook. Save it again.") from error
        cells = sheets.pop(title)
        _add_covered_rows(cells, ranges)
        columns = sorted({column for line in cells.values() for column in line})
        if len(cells) * len(columns) > MOST_CELLS:
            raise _too_large(path)
        dialect = Dialect(markers=self.gap_words)
        layout = _layout(cells, columns, self.header_line)
        if not layout.rows:
            raise AbpError(f"{path}: its sheet '{title}' has no rows. Give a table.")
        if any(len(other) > 2 for other in sheets.values()):
            warnings.warn(f"{path}: only its largest sheet, '{title}', is filled.", AbpWarning, 1)
        covered = _spread_merged(cells, ranges, columns, path)
        names = [str(place + 1) for place in range(len(columns))]
        header_row = layout.header_row
        if header_row is not None:
            header = [cells.get(header_row, {}).get(column) for column in columns]
            names = ["" if name is None else str(name).strip() for name in header]
        values = [[cells.get(row, {}).get(column) for row in layout.rows] for column in columns]
        strays = {place: _strays(column, dialect) for place, column in enumerate(values)}
        for place, words in strays.items():
            for row in itertools.chain(*words.values()):
                values[place][row] = None
        frame = pandas.DataFrame(dict(enumerate(_columns(values, names, dialect, path))))
        frame.columns = names
        preamble = (cells[row].values() for row in cells if row < layout.rows[0])
        facts = {
            "columns": header_row is not None,
            "layout": {"header_line": header_row, "first_data_line": layout.rows[0]},
            "markers": declared_markers(" ".join(map(str, line)) for line in preamble),
            "unread": unread_cells(strays, path),
        }
        origin = Origin(path, title, epoch, layout.rows, columns, covered, header_row)
        return Contents(frame, facts=facts, encoding=origin)

    def write_frame(self, contents: Contents, path: Path) -> None:
        if contents.encoding and contents.missing is not None:
            _fill(contents.values, contents.missing, contents.encoding).save(path)
        else:
            _write_new(contents.values, bool(contents.facts.get("columns")), path)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _fill(frame: Any, changed: Any, origin: Origin) -> Sheet:
    sheet = Sheet(origin.path, origin.title, origin.epoch)
    added = list(map(str, frame.columns[len(origin.columns) :]))
    places = range(origin.columns[-1] + 1, origin.columns[-1] + 1 + len(added))
    origin = replace(origin, columns=[*origin.columns, *places])
    for column, name in zip(places, added, strict=True):
        if origin.header_row is not None:
            sheet.put((origin.header_row, column), name, {})
    if added:
        sheet.forget_its_size()
    indices = np.flatnonzero(changed.any(0)).tolist()
    styles = sheet.styles(origin.rows, {origin.columns[index] for index in indices})
    n_formulas = 0
    for index in indices:
        values = frame.iloc[:, index].tolist()
        for row in np.flatnonzero(changed[:, index]).tolist():
            place = origin.rows[row], origin.columns[index]
            if place not in origin.covered:
                n_formulas += not sheet.put(place, _plain(values[row]), styles)
    if n_formulas:
        message = f"{origin.path}: {n_formulas:,} gaps hold formulas, which are kept."
        warnings.warn(message, AbpWarning, stacklevel=1)
    if sheet.has_formulas:
        message = f"{origin.path}: its formulas keep their last values until it is recalculated."
        warnings.warn(message, AbpWarning, stacklevel=1)
    return sheet


def _write_new(frame: Any, has_header: bool, path: Path) -> None:
    import openpyxl
    from lxml.etree import LxmlError

    book = openpyxl.Workbook()
    header = [list(map(str, frame))] * has_header
    lines = frame.astype(object).where(frame.notna(), None).values.tolist()
    for row, line in enumerate(header + lines, start=1):
        for column, value in enumerate(line, start=1):
            cell = book.worksheets[0].cell(row, column, _plain(value))
            if isinstance(value, str):
                cell.data_type = "s"  # Else a word that starts with = would become a formula.
    buffer = io.BytesIO()
    try:
        book.save(buffer)
    except LxmlError as error:  # As lxml words a full disk, for the sheet's temporary file.
        raise OSError(str(error)) from error
    path.write_bytes(buffer.getbuffer())


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"xlsx": Workbook}
