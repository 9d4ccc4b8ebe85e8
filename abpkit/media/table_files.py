"""Read a CSV file as people save it, and write it back in the same dialect."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from abpkit.errors import AbpError, AbpWarning
from abpkit.files import replacing
from abpkit.media.arrays import Array

_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "?", "-", "--", "."}
_BLANKS |= {"#div/0!", "#value!", "#num!", "#ref!"}
_TOTALS = {"total", "totals", "sum", "grand total"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,'\s][0-9]{3})+(\.[0-9]*)?")
_CODE = re.compile(r"0[0-9]+")  # Such as a postcode: no one writes a quantity so.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class Dialect:
    """How a file spells a table."""

    encoding: str = "utf-8"
    prefix: str = ""  # A byte-order mark, and Excel's sep= line.
    delimiter: str = ","
    decimal: str = "."
    newline: str = "\n"

    def is_number(self, cell: str) -> bool:
        return bool(_NUMBER.fullmatch(self._plain(cell)))

    def parse(self, cell: str) -> float:
        return np.nan if _is_blank(cell) else float(self._plain(cell))

    def spell(self, value: float) -> str:
        digits = np.format_float_positional(value, 7, unique=False, fractional=False, trim="-")
        return digits.replace(".", self.decimal)

    def _plain(self, cell: str) -> str:
        cell = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
        if self.decimal == ",":
            cell = cell.translate(str.maketrans(",.", ".,"))
        return re.sub(r"[,'\s]", "", cell) if _GROUPED.fullmatch(cell) else cell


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

    def write(self, values: Array, changed: Array, path: Path) -> None:
        """Write the file again, with new values in the `changed` cells alone."""
        lines = [list(line) for line in self.lines]
        for row, column in np.argwhere(changed):
            line, place = lines[self.rows[row]], self.columns[column]
            line += [""] * (place + 1 - len(line))
            line[place] = self.dialect.spell(values[row, column])
        write_lines(lines, self.dialect, path)


def write_lines(lines: list[list[str]], dialect: Dialect, path: Path) -> None:
    with replacing(path) as draft, draft.open("w", encoding=dialect.encoding, newline="") as file:
        file.write(dialect.prefix)
        writer = csv.writer(file, delimiter=dialect.delimiter, lineterminator=dialect.newline)
        writer.writerows(lines)


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def _cell(line: list[str], column: int) -> str:
    return line[column] if column < len(line) else ""


def _decode(raw: bytes, path: Path) -> tuple[str, str]:
    marked = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]
    if not marked and b"\0" in raw[:2]:
        marked = ["utf-16-le" if raw[0] else "utf-16-be"]
    # Latin-1 maps every byte to itself, so text in any other code page is written back unharmed.
    for encoding in marked or ["utf-8", "cp1252", "latin-1"]:
        try:
            if "\0" not in (text := raw.decode(encoding)):
                return text, encoding
        except UnicodeDecodeError:
            continue
    raise AbpError(f"{path}: it is not a text file. Save the table as CSV or .npy.")


def _split(text: str, delimiter: str) -> list[list[str]]:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


def _dialect(text: str, encoding: str, path: Path) -> Dialect:
    """The spelling under which the start of the file holds the most evenly split numbers."""
    ending = re.search(r"\r\n|\n|\r", text)
    start = re.match(r"\ufeff?(?:sep=([,;|\t])(?:\r\n|\n|\r))?", text)
    assert start
    base = Dialect(encoding, start[0], newline=ending[0] if ending else "\n")

    def sample(dialect: Dialect) -> list[list[str]]:
        return _split(text[start.end() : 2**17], dialect.delimiter)

    def merit(dialect: Dialect) -> tuple[int, int]:
        lines = sample(dialect)
        width, even = Counter(len(line) for line in lines if line).most_common(1)[0]
        return even * (width > 1), sum(dialect.is_number(cell) for line in lines for cell in line)

    # Of equals the first wins, and semicolons usually go with decimal commas.
    choices = [
        replace(base, delimiter=delimiter, decimal=decimal)
        for delimiter in start[1] or ",\t;|"
        for decimal in (",." if delimiter == ";" else ".,")
    ]
    best = max(choices, key=merit)
    rival = replace(best, decimal="," if best.decimal == "." else ".")
    if merit(rival) == merit(best):
        for cell in itertools.chain(*sample(best)):
            if (
                best.is_number(cell)
                and rival.is_number(cell)
                and best.parse(cell) != rival.parse(cell)
            ):
                message = (
                    f"{path}: '{cell}' is read as {best.parse(cell):g}, not {rival.parse(cell):g}."
                )
                warnings.warn(message + " If wrong, save it without digit groups.", AbpWarning, 1)
                break
    return best


def _is_header(line: list[str], columns: list[int], dialect: Dialect) -> bool:
    cells = [cell for column in columns if not _is_blank(cell := _cell(line, column))]
    if not all(map(dialect.is_number, cells)):
        return True
    # Columns are often labelled 0, 1, 2 or by year.
    labels = [int(cell) for cell in cells if cell.isascii() and cell.isdigit()]
    return len(labels) == len(cells) > 2 and all(b - a == 1 for a, b in itertools.pairwise(labels))


def _numeric_columns(lines: list[list[str]], dialect: Dialect) -> list[int]:
    """The columns in which most cells that hold anything hold a quantity."""
    columns = []
    for column, cells in enumerate(itertools.zip_longest(*lines, fillvalue="")):
        filled = [cell.strip() for cell in cells if not _is_blank(cell)]
        numbers = [cell for cell in filled if dialect.is_number(cell)]
        if numbers and 2 * len(numbers) >= len(filled) and not any(map(_CODE.fullmatch, numbers)):
            columns.append(column)
    return columns


def read_table(path: Path) -> Table:
    """Find the numbers in a CSV file. Titles, blank lines and text columns are kept aside."""
    text, encoding = _decode(path.read_bytes(), path)
    no_numbers = AbpError(f"{path}: it has no column of numbers. Give a CSV file with some.")
    if not re.search("[0-9]", text[: 2**17]):
        raise no_numbers
    try:
        dialect = _dialect(text, encoding, path)
        lines = _split(text.removeprefix(dialect.prefix), dialect.delimiter)
    except csv.Error as error:
        raise AbpError(f"{path}: it is not valid CSV ({error}). Check its quotes.") from error
    rows = [row for row, line in enumerate(lines) if any(cell.strip() for cell in line)]
    columns = _numeric_columns([lines[row] for row in rows], dialect)
    if not columns:
        raise no_numbers

    def is_note(row: int) -> bool:
        first, *others = lines[row]
        lone = not any(map(str.strip, others)) and columns != [0]
        return lone and not dialect.is_number(first) and not _is_blank(first)

    rows = list(itertools.dropwhile(is_note, rows))
    header = None
    if _is_header(lines[rows[0]], columns, dialect):
        header, rows = lines[rows[0]], rows[1:]

    def is_label(row: int) -> bool:
        cells = [cell for column in columns if not _is_blank(cell := _cell(lines[row], column))]
        return bool(cells) and not any(map(dialect.is_number, cells))

    rows = list(itertools.dropwhile(is_label, rows))  # More header, or units.
    # Below the header, a lone word with its delimiters may label a row that is all gaps.
    rows = [row for row in rows if not (is_note(row) and (len(lines[row]) == 1 or 0 in columns))]
    if rows and lines[rows[-1]][0].strip(" :").lower() in _TOTALS:
        rows.pop()
    for column in list(columns):
        cells = ((row, _cell(lines[row], column)) for row in rows)
        strays = [
            (r, cell) for r, cell in cells if not (_is_blank(cell) or dialect.is_number(cell))
        ]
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
    names = header and [_cell(header, column).strip() for column in columns]
    return Table(lines, dialect, rows, columns, names)
