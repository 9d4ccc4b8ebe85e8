"""How a text table spells its text and its numbers, so that new cells can be spelled alike."""

import codecs
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from abpkit.plugin import AbpError

SPACES = " "  # As a delimiter, it stands for any run of blanks.
_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "?", "-", "--", "."}
_BLANKS |= {"#div/0!", "#value!", "#num!", "#ref!"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_SIMPLE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_SIMPLE_CELLS = re.compile(r"(?:(?: *+-?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]{1,30})? *+)?\0)*+")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,'\s][0-9]{3})+(\.[0-9]*)?")
_DEBIT = re.compile(r"\(([0-9][0-9.,' ]*)\)|([0-9][0-9.,' ]*)-")  # As accountants write a minus.
LIMIT = re.compile(r"\s*[<>≤≥]=?\s*[-+]?[0-9.,]+([eE][-+]?[0-9]+)?\s*")  # Of detection.
_FORMULA = re.compile(r"\s*[=+@-].*\w", re.DOTALL)
_INERT = re.compile(r'\s*([-+][$€£]?[0-9.,\s]+[%$€£*]?|="[^"]*")\s*')  # Such as -5% or ="007".
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class Dialect:
    """How a file spells a table.

    fields: where blanks align the columns, the characters that each one spans in a line.
    """

    encoding: str = "utf-8"
    prefix: str = ""  # A byte-order mark, and Excel's sep= line.
    delimiter: str = ","
    decimal: str = "."
    newline: str = "\n"
    markers: frozenset[str] = frozenset()  # More words for a gap, in lower case.
    fields: tuple[tuple[int, int], ...] = ()

    def is_blank(self, cell: str) -> bool:
        """Whether it is a gap in a column of numbers."""
        text = cell.strip().lower()
        return text in _BLANKS or text in self.markers

    def is_number(self, cell: str) -> bool:
        return _is_number(str(cell), self.decimal) if len(cell) < 64 else False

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

    def runs_as_a_formula(self, cell: str) -> bool:
        """Whether a spreadsheet would run a cell's text."""
        return bool(_FORMULA.match(cell)) and not (self.is_number(cell) or _INERT.fullmatch(cell))

    def written(self, cell: str, in_quotes: bool = False) -> str:
        """A cell as it stands in a file. An apostrophe keeps a spreadsheet from running text."""
        if self.delimiter != SPACES and self.runs_as_a_formula(cell):
            cell = "'" + cell
        needs_quotes = in_quotes or re.search(f'^"|[{re.escape(self.delimiter)}\r\n]', cell)
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell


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
