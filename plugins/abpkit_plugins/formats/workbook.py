"""Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._dialect import Dialect, is_blank, is_blank_word
from abpkit_plugins.formats._frames import FrameFormat
from abpkit_plugins.formats._layout import cell_of, find_layout

LARGEST = 2**29  # Unpacked bytes.
_NOT_KEPT = {
    "drawings/drawing": "charts and shapes",
    "ctrlProps": "form controls",
    "slicer": "slicers",
    "threadedComments": "threaded comments",
    "embeddings": "embedded objects",
}


def _open(path: Path, values: bool) -> Any:
    """values: those that formulas last had, in place of the formulas."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > LARGEST:
                raise AbpError(f"{path}: it unpacks to over {LARGEST >> 20} MiB. Save it as CSV.")
        with path.open("rb") as file:
            return openpyxl.load_workbook(file, data_only=values, rich_text=not values)
    except (zipfile.BadZipFile, SyntaxError, TypeError) as error:
        raise AbpError(f"{path}: it is damaged, or not a workbook. Save it again.") from error


def _column(cells: list[Any]) -> Any:
    import pandas

    has_words = any(isinstance(cell, str) and not is_blank(cell) for cell in cells)
    blank = is_blank_word if has_words else is_blank
    column = pandas.Series(
        [None if isinstance(x, str) and blank(x) else x for x in cells], dtype=object
    )
    is_numbers = all(type(cell) in (int, float) for cell in column.dropna())
    return column.astype(float) if is_numbers else column


def _put(cell: Any, value: Any) -> None:
    cell.value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        cell.data_type = "s"  # Else a word that starts with = would become a formula.


class Workbook(FrameFormat):
    """The largest sheet of an .xlsx file. All other sheets, cells and formats are kept."""

    suffixes = (".xlsx",)
    longest = MappingProxyType({".xlsx": 2**20 - 1})

    def read_frame(self, path: Path) -> Contents:
        import pandas

        sheets = _open(path, values=True).worksheets
        sheet = max(sheets, key=lambda one: one.max_row * one.max_column)
        check_size(path, cells=sheet.max_row * sheet.max_column)
        cells = list(sheet.iter_rows(min_row=1, min_col=sheet.min_column, values_only=True))
        left = sheet.min_column
        lines = [["" if cell is None else str(cell) for cell in line] for line in cells]
        rows = [row for row, line in enumerate(lines) if any(map(str.strip, line))]
        sparse = {row for row in rows if not any(map(str.strip, lines[row][1:]))}
        layout = find_layout(lines.__getitem__, rows, sparse, Dialect())
        if not layout.rows:
            raise AbpError(f"{path}: its sheet '{sheet.title}' has no rows. Give a table.")
        if any(other.max_row > 2 and other is not sheet for other in sheets):
            warnings.warn(
                f"{path}: only its largest sheet, '{sheet.title}', is filled.", AbpWarning, 1
            )
        frame = pandas.DataFrame(
            {n: _column([cells[row][n] for row in layout.rows]) for n in range(layout.width)}
        )
        frame.columns = [
            cell_of(layout.header, n).strip() if layout.header else str(n + 1) for n in frame
        ]
        return Contents(
            frame,
            facts={"columns": bool(layout.header)},
            encoding=(path, sheet.title, layout.rows, left),
        )

    def write_frame(self, contents: Contents, path: Path) -> None:
        import openpyxl

        frame = contents.values
        if contents.encoding:
            book = _filled(frame, contents.missing, *contents.encoding)
        else:
            book = openpyxl.Workbook()
            header = [list(map(str, frame))] * bool(contents.facts.get("columns"))
            for row, line in enumerate(
                header + frame.astype(object).where(frame.notna(), None).values.tolist(), 1
            ):
                for column, value in enumerate(line, 1):
                    _put(book.worksheets[0].cell(row, column), value)
        book.save(path)


def _filled(frame: Any, changed: Any, source: Path, title: str, rows: list[int], left: int) -> Any:
    book = _open(source, values=False)
    formulas = 0
    for column in np.flatnonzero(changed.any(0)).tolist():
        own = [book[title].cell(row + 1, left + column) for row in rows]
        values = frame.iloc[:, column].tolist()
        style = next(
            (
                cell.number_format
                for cell in own
                if cell.data_type in "nd" and cell.value is not None
            ),
            "General",
        )
        for row in np.flatnonzero(changed[:, column]).tolist():
            if own[row].data_type == "f":
                formulas += 1
                continue
            unstyled = own[row].number_format == "General"
            _put(own[row], values[row])
            own[row].number_format = style if unstyled else own[row].number_format
    if formulas:
        warnings.warn(f"{source}: {formulas:,} gaps hold formulas, which are kept.", AbpWarning, 1)
    with zipfile.ZipFile(source) as archive:
        parts = " ".join(archive.namelist())
    if lost := [name for part, name in _NOT_KEPT.items() if part in parts]:
        warnings.warn(
            f"{source}: the result lacks or simplifies its {', '.join(lost)}.", AbpWarning, 1
        )
    return book


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"xlsx": Workbook}
