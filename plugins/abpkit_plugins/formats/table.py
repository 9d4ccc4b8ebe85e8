"""Find the numbers in a CSV file as people lay it out, and write it back with gaps filled."""

import csv
import itertools
import logging
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, hookimpl
from abpkit_plugins.formats._dialect import (
    Dialect,
    decode,
    find_dialect,
    is_blank,
    read_lines,
    write_lines,
)

Array = NDArray[np.float64]
_TOTALS = {"total", "totals", "sum", "grand total"}
_CODE = re.compile(r"0[0-9]+")  # Such as a postcode: no one writes a quantity so.
log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Table:
    """Every line of a file, and which rows and columns of it are numbers."""

    lines: list[list[str]]
    dialect: Dialect
    rows: list[int]
    columns: list[int]
    header: list[str] | None  # Of those columns.

    def numbers(self) -> Array:
        """[rows, columns], NaN where blank."""
        parse = self.dialect.parse
        return np.array(
            [
                [parse(_cell(self.lines[row], column)) for column in self.columns]
                for row in self.rows
            ]
        )

    def write(self, values: Array, path: Path) -> None:
        """Write the file again, with new text only in the cells whose values differ."""
        lines = [list(line) for line in self.lines]
        for row, column in np.argwhere((values != self.numbers()) & ~np.isnan(values)):
            line, place = lines[self.rows[row]], self.columns[column]
            line += [""] * (place + 1 - len(line))
            line[place] = self.dialect.spell(values[row, column])
        write_lines(lines, self.dialect, path)


def _cell(line: list[str], column: int) -> str:
    return line[column] if column < len(line) else ""


def _is_header(line: list[str], columns: list[int], dialect: Dialect) -> bool:
    cells = [cell for column in columns if not is_blank(cell := _cell(line, column))]
    if not all(map(dialect.is_number, cells)):
        return True
    # Columns are often labelled 0, 1, 2 or by year.
    labels = [int(cell) for cell in cells if cell.isascii() and cell.isdigit()]
    return len(labels) == len(cells) > 2 and all(b - a == 1 for a, b in itertools.pairwise(labels))


def _numeric_columns(lines: list[list[str]], dialect: Dialect) -> list[int]:
    """The columns in which most cells that hold anything hold a quantity."""
    columns = []
    for column, cells in enumerate(itertools.zip_longest(*lines, fillvalue="")):
        filled = [cell.strip() for cell in cells if not is_blank(cell)]
        numbers = [cell for cell in filled if dialect.is_number(cell)]
        if numbers and 2 * len(numbers) >= len(filled) and not any(map(_CODE.fullmatch, numbers)):
            columns.append(column)
    return columns


def read_table(path: Path) -> Table:
    """Find the numbers in a CSV file. Titles, blank lines and text columns are kept aside."""
    text, encoding = decode(path.read_bytes(), path)
    no_numbers = AbpError(f"{path}: it has no column of numbers. Give a CSV file with some.")
    if not re.search("[0-9]", text[: 2**17]):
        raise no_numbers
    try:
        dialect = find_dialect(text, encoding, path)
        lines = read_lines(text, dialect)
    except csv.Error as error:
        raise AbpError(f"{path}: it is not valid CSV ({error}). Check its quotes.") from error
    rows = [row for row, line in enumerate(lines) if any(cell.strip() for cell in line)]
    columns = _numeric_columns([lines[row] for row in rows], dialect)
    if not columns:
        raise no_numbers

    def is_note(row: int) -> bool:
        first, *others = lines[row]
        lone = not any(map(str.strip, others)) and columns != [0]
        return lone and not dialect.is_number(first) and not is_blank(first)

    rows = list(itertools.dropwhile(is_note, rows))
    if not rows:
        raise no_numbers
    header = None
    if _is_header(lines[rows[0]], columns, dialect):
        header, rows = lines[rows[0]], rows[1:]

    def is_label(row: int) -> bool:
        cells = [cell for column in columns if not is_blank(cell := _cell(lines[row], column))]
        return bool(cells) and not any(map(dialect.is_number, cells))

    if header and rows and re.fullmatch(r"\s*[-=][-=\s]+", "".join(lines[rows[0]])):
        rows = rows[1:]  # A rule under the header, or dashes for units.
    while rows and is_label(rows[0]):  # More header, or units.
        if header and any(is_blank(_cell(header, column)) for column in columns):
            header = lines[rows[0]]  # The line above named groups of columns.
        rows = rows[1:]
    # Below the header, a lone word with its delimiters may label a row that is all gaps.
    rows = [row for row in rows if not (is_note(row) and (len(lines[row]) == 1 or 0 in columns))]
    if rows and lines[rows[-1]][0].strip(" :").lower() in _TOTALS:
        rows.pop()
    for column in list(columns):
        cells = ((row, _cell(lines[row], column)) for row in rows)
        strays = [(r, cell) for r, cell in cells if not (is_blank(cell) or dialect.is_number(cell))]
        if strays:
            columns.remove(column)
            warnings.warn(
                f"{path}: column {column + 1} is kept as text and not filled, "
                f"because row {strays[0][0] + 1} holds '{strays[0][1]}'.",
                AbpWarning,
                stacklevel=1,
            )
    if not columns or not rows:
        raise no_numbers
    if texts := [name for place, name in enumerate(header or []) if name and place not in columns]:
        log.info(f"{path}: kept as text, and not filled: {', '.join(texts)}.")
    names = header and [_cell(header, column).strip() for column in columns]
    return Table(lines, dialect, rows, columns, names)


class Csv(Format):
    """Text tables, as people and spreadsheets lay them out."""

    holds = "tables"
    suffixes = (".csv", ".tsv")

    def read(self, path: Path) -> Contents:
        table = read_table(path)
        return Contents(table.numbers(), facts={"columns": table.header}, encoding=table)

    def write(self, contents: Contents, path: Path) -> None:
        if contents.encoding:
            contents.encoding.write(contents.values, path)
            return
        dialect = Dialect(delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        lines = [[dialect.spell(value) for value in row] for row in contents.values.tolist()]
        header = contents.facts.get("columns")
        write_lines([header, *lines] if header else lines, dialect, path)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"csv": Csv}
