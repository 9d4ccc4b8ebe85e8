"""How a CSV file spells its text and its numbers: find that out, and spell new cells alike."""

import codecs
import csv
import functools
import io
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from abpkit.plugin import AbpError, AbpWarning

SAMPLED_CHARACTERS = 2**16
_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "?", "-", "--", "."}
_BLANKS |= {"#div/0!", "#value!", "#num!", "#ref!"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_SIMPLE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_SIMPLE_CELLS = re.compile(r"(?:(?:-?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]{1,30})?)?\0)*+")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,'\s][0-9]{3})+(\.[0-9]*)?")
_DEBIT = re.compile(r"\(([0-9][0-9.,' ]*)\)|([0-9][0-9.,' ]*)-")  # As accountants write a minus.
LIMIT = re.compile(r"\s*[<>≤≥]=?\s*[-+]?[0-9.,]+([eE][-+]?[0-9]+)?\s*")  # Of detection.
_FORMULA = re.compile(r"\s*[=+@-]")
_INERT = re.compile(
    r'\s*([-=+@]+|[-+][$€£]?[0-9.,\s]+[%$€£]?|="[^"]*")\s*'
)  # Such as -5% or ="007".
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
    markers: frozenset[str] = frozenset()  # More words for a gap, in lower case.

    def is_blank(self, cell: str) -> bool:
        """Whether it is a gap in a column of numbers."""
        text = cell.strip().lower()
        return text in _BLANKS or text in self.markers

    def is_number(self, cell: str) -> bool:
        return _is_number(str(cell), self.decimal) if len(cell) < 64 else False

    def is_reading(self, cell: str) -> bool:
        """A number, or a limit such as <0.5."""
        return self.is_number(cell) or LIMIT.fullmatch(cell) is not None

    def parse(self, cell: str) -> float:
        return np.nan if self.is_blank(cell) else float(_plain(cell, self.decimal))

    def are_simple(self, cells: Iterable[str]) -> bool:
        """Whether Python reads each as this does, or it is empty. That is far quicker."""
        is_usual = self.decimal == "." and not self.markers
        return is_usual and _SIMPLE_CELLS.fullmatch("\0".join(cells) + "\0") is not None

    def spell(self, value: float) -> str:
        digits = repr(float(value)).removesuffix(".0")
        if len(digits) > 15 or "e" in digits:  # More than float32 knew.
            digits = np.format_float_positional(
                value, max(7, len(f"{value:.0f}")), False, False, "-"
            )
        return digits.replace(".", self.decimal)

    def escape(self, cell: str) -> str:
        """The cell as it is written. An apostrophe keeps a spreadsheet from running text."""
        if type(cell) is str and cell.replace(".", "", 1).isalnum():  # Most are, and it is quick.
            return cell
        quoted = isinstance(cell, Quoted) or re.search(f'^"|[{self.delimiter}\r\n]', cell)
        if _FORMULA.match(cell) and not (self.is_number(cell) or _INERT.fullmatch(cell)):
            cell = "'" + cell
        return '"' + cell.replace('"', '""') + '"' if quoted else cell


@functools.lru_cache(2**14)
def _is_number(cell: str, decimal: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell, decimal)))


def _plain(cell: str, decimal: str) -> str:
    """As Python spells a number, if it is one."""
    if decimal == "." and _SIMPLE.fullmatch(cell):  # Most are, and it is quick.
        return cell
    cell = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if debit := _DEBIT.fullmatch(cell):
        cell = "-" + (debit[1] or debit[2])
    if decimal == ",":
        cell = cell.translate(str.maketrans(",.", ".,"))
    return re.sub(r"[,'\s]", "", cell) if _GROUPED.fullmatch(cell) else cell


class Quoted(str):
    """A cell that stood in quotes, which tell some programs that it is text."""


def read_lines(text: str, dialect: Dialect) -> list[list[str]]:
    if '"' not in text:
        return _split(text, dialect.delimiter)
    # The csv module does not say which cells were quoted, so mark them. No text file holds a NUL.
    start = f"(?:^|(?<=[{dialect.delimiter}\r\n]))"
    marked = re.sub(start + '"([^"]*(?:""[^"]*)*)"', '"\0\\1"', text)
    return [
        [Quoted(cell[1:]) if cell.startswith("\0") else cell for cell in line]
        for line in _split(marked, dialect.delimiter)
    ]


def split_records(text: str, dialect: Dialect) -> list[str]:
    """The text of each line of the table, which in quotes may hold several of the file's."""
    lines = re.findall(r"[^\r\n]*(?:\r\n|\n|\r)|[^\r\n]+", text.removeprefix(dialect.prefix))
    if '"' not in text:
        return lines
    reader = csv.reader(lines, delimiter=dialect.delimiter)
    ends = [0, *(reader.line_num for _ in reader)]
    return ["".join(lines[first:last]) for first, last in itertools.pairwise(ends)]


def write_lines(lines: Iterable[list[str]], dialect: Dialect, path: Path) -> None:
    with path.open("w", encoding=dialect.encoding, newline="") as file:
        file.write(dialect.prefix)
        for line in lines:
            file.write(dialect.delimiter.join(map(dialect.escape, line)) + dialect.newline)


def decode(raw: bytes, path: Path) -> tuple[str, str]:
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
    raise AbpError(f"{path}: it is not a text file. Save the table as CSV or .xlsx.")


def _split(text: str, delimiter: str) -> list[list[str]]:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


def find_dialect(text: str, encoding: str, path: Path, markers: frozenset[str]) -> Dialect:
    """The spelling under which the start of the file holds the most evenly split numbers."""
    ending = re.search(r"\r\n|\n|\r", text)
    start = re.match(r"\ufeff?(?:sep=([,;|\t])(?:\r\n|\n|\r))?", text)
    assert start
    base = Dialect(encoding, start[0], newline=ending[0] if ending else "\n", markers=markers)

    @functools.cache
    def split(delimiter: str) -> list[list[str]]:
        return _split(text[start.end() : SAMPLED_CHARACTERS], delimiter)

    def sample(dialect: Dialect) -> list[list[str]]:
        return split(dialect.delimiter)

    @functools.cache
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
