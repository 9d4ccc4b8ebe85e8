"""Read a CSV file as people lay it out, and write it back with new text only in its gaps."""

import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, hookimpl
from abpkit_plugins.formats._dialect import (
    LIMIT,
    Dialect,
    Quoted,
    decode,
    find_dialect,
    read_lines,
    split_records,
    write_lines,
)
from abpkit_plugins.formats._frames import FrameFormat
from abpkit_plugins.formats._gap_words import gaps_among_words
from abpkit_plugins.formats._layout import CODE, SAMPLED_ROWS, Layout, cell_of, find_layout

LARGEST = 2**31  # In bytes.
_LINES_AT_ONCE = 2**14  # Held as cells, a whole file would take many times its size.
_UNIT = re.compile(r"([$€£¥]\s?|)([-+]?[0-9][0-9.,]*)(\s?[%€£°]|\s°?[A-Za-zµ/]{1,4}|)")


@dataclass(frozen=True)
class Spelling:
    """That of a column's numbers. decimals: how many, at least. prefix, suffix: their unit."""

    dialect: Dialect
    decimals: int = 0
    prefix: str = ""
    suffix: str = ""

    def parse(self, cell: str) -> float:
        """Raises `ValueError` for a word."""
        bare = cell.strip().removeprefix(self.prefix).removesuffix(self.suffix)
        if not (self.dialect.is_blank(bare) or self.dialect.is_number(bare)) or CODE.fullmatch(
            bare
        ):
            raise ValueError(cell)
        return self.dialect.parse(bare)

    def parse_all(self, cells: NDArray[Any]) -> NDArray[Any]:
        if self.dialect.are_simple(cells):
            return np.array([float(cell or "nan") for cell in cells])
        return np.array([self.parse(cell) for cell in cells])

    def spell(self, value: Any) -> str:
        if not isinstance(value, float | int) or isinstance(value, bool):
            return str(value)
        whole, _, fraction = self.dialect.spell(value).partition(self.dialect.decimal)
        fraction = fraction.ljust(self.decimals, "0")
        return self.prefix + whole + self.dialect.decimal * bool(fraction) + fraction + self.suffix


@dataclass(frozen=True)
class Table:
    """records: the text of every line of a file."""

    records: list[str]
    dialect: Dialect
    layout: Layout

    def lines(self, rows: list[int] | range) -> Iterator[list[list[str]]]:
        """The cells of some lines, a few thousand at a time."""
        for first in range(0, len(rows), _LINES_AT_ONCE):
            records = (
                self.records[row].rstrip("\r\n") for row in rows[first : first + _LINES_AT_ONCE]
            )
            yield read_lines("\n".join(records) + "\n", self.dialect)

    def _transposed(self, lines: list[list[str]]) -> list[tuple[str, ...]]:
        """The cells of each column, with empty ones where a line is short."""
        columns = list(itertools.zip_longest(*lines, fillvalue=""))
        return columns + [("",) * len(lines)] * (self.layout.width - len(columns))

    @cached_property
    def spellings(self) -> dict[int, Spelling]:
        """For the columns that seem to hold numbers."""
        rows = self.layout.rows
        found = {}
        other = replace(self.dialect, decimal="," if self.dialect.decimal == "." else ".")
        sample = next(self.lines(rows[:: len(rows) // SAMPLED_ROWS + 1]))
        for column in range(self.layout.width):
            cells = [
                cell.strip()
                for line in sample
                if not self.dialect.is_blank(cell := cell_of(line, column))
            ]
            units = {match and (match[1], match[3]) for match in map(_UNIT.fullmatch, cells)}
            unit = (units.pop() if len(units) == 1 else None) or ("", "")
            # A column may have its own decimal mark, if it was pasted in from elsewhere.
            fitting = [x for x in (self.dialect, other) if all(map(x.is_number, cells))]
            dialect = fitting[0] if fitting else self.dialect
            if column in self.layout.numeric or any(unit) or fitting:
                fractions = (re.search(rf"\{dialect.decimal}([0-9]+)", cell) for cell in cells)
                lengths = Counter(len(match[1]) if match else 0 for match in fractions)
                found[column] = Spelling(dialect, min(lengths, default=0), *unit)
        return found

    def columns(self, path: Path) -> list[Any]:
        """Floats where all cells are numbers or blank, and else words."""
        numbers, among_numbers = self._numbers(path)
        width = self.layout.width
        words = self._words([n for n in range(width) if n not in numbers], among_numbers, path)
        return [np.concatenate(numbers.pop(n)) if n in numbers else words[n] for n in range(width)]

    def _numbers(self, path: Path) -> tuple[dict[int, list[NDArray[Any]]], set[str]]:
        """The columns that are numbers throughout, in parts, and how they spell their gaps."""
        import pandas

        numbers: dict[int, list[NDArray[Any]]] = {column: [] for column in self.spellings}
        gaps: set[str] = set()
        for lines in self.lines(self.layout.rows):
            by_column = self._transposed(lines)
            for column in list(numbers):
                cells = np.array(by_column[column], object)
                codes, distinct = pandas.factorize(cells)
                try:
                    parsed = self.spellings[column].parse_all(distinct)
                except ValueError as stray:
                    del numbers[column]
                    if column in self.layout.numeric and not LIMIT.fullmatch(str(stray)):
                        warnings.warn(
                            f"{path}: column {column + 1} is read as words: it holds '{stray}'. "
                            f"If that marks a gap, add --missing '{stray}'.",
                            AbpWarning,
                            stacklevel=1,
                        )
                    continue
                numbers[column].append(parsed[codes])
                gaps.update(cell.strip() for cell in distinct[np.isnan(parsed)])
        return numbers, gaps

    def _words(
        self, columns: list[int], among_numbers: set[str], path: Path
    ) -> dict[int, NDArray[Any]]:
        """Each with None in its gaps."""
        words: dict[int, list[str]] = {column: [] for column in columns}
        quoted: dict[int, set[str]] = {column: set() for column in columns}
        quotes_all = True
        for lines in self.lines(self.layout.rows if columns else []):
            quotes_all = quotes_all and all(type(cell) is Quoted for line in lines for cell in line)
            by_column = self._transposed(lines)
            for column in columns:
                cells = by_column[column]
                quoted[column].update(cell for cell in cells if type(cell) is Quoted)
                shared = {cell: str(cell) for cell in cells}  # One copy of each, to save memory.
                words[column] += [shared[cell] for cell in cells]
        found = {}
        for column, own in words.items():
            name = cell_of(self.layout.header or [], column).strip() or str(column + 1)
            told = () if quotes_all else quoted[column]
            gaps = gaps_among_words(set(own), self.dialect, among_numbers, told, (path, name))
            found[column] = np.array([None if cell in gaps else cell for cell in own], object)
        return found

    def filled(self, frame: Any, changed: NDArray[np.bool_]) -> Iterator[list[str]]:
        spellings = self.spellings
        plain = Spelling(self.dialect)
        columns = [frame.iloc[:, column].to_numpy() for column in range(frame.shape[1])]
        slots = np.full(len(self.records), -1)
        slots[self.layout.rows] = np.arange(len(frame))
        for slot, line in zip(
            slots, itertools.chain.from_iterable(self.lines(range(len(slots)))), strict=True
        ):
            for column in np.flatnonzero(changed[slot]).tolist() if slot >= 0 else ():
                line += [""] * (column + 1 - len(line))
                line[column] = spellings.get(column, plain).spell(columns[column].item(slot))
            yield line


def _check_cells(records: list[str], dialect: Dialect, path: Path) -> None:
    for number, record in enumerate(records, start=1):
        if len(record) >= csv.field_size_limit():
            try:
                read_lines(record, dialect)
            except csv.Error as error:
                raise _too_long(path, f"row {number:,}") from error


def _too_long(path: Path, where: str) -> AbpError:
    return AbpError(
        f"{path}: {where} has a cell of over {csv.field_size_limit():,} characters. "
        "Shorten it, or look for a quote that is never closed."
    )


def read_table(path: Path, markers: frozenset[str] = frozenset()) -> Table:
    if path.stat().st_size > LARGEST:
        raise AbpError(f"{path}: it has over {LARGEST >> 30} GiB. Split it.")
    text, encoding = decode(path.read_bytes(), path)
    no_table = AbpError(f"{path}: it has no rows. Give a CSV file with some.")
    if not text[: 2**17].strip("\ufeff\r\n \t"):
        raise no_table
    try:
        dialect = find_dialect(text, encoding, path, markers)
        records = split_records(text, dialect)
        nothing = f'\r\n \t"{dialect.delimiter}'
        rows = [row for row, record in enumerate(records) if record.strip(nothing)]
        lone = re.compile(f'(?:"(?:[^"]|"")*"|[^{dialect.delimiter}]*)[{nothing}]*')
        sparse = {row for row in rows if lone.fullmatch(records[row])}
        _check_cells(records, dialect, path)
        layout = find_layout(
            lambda row: read_lines(records[row], dialect)[0], rows, sparse, dialect
        )
    except csv.Error as error:
        if "field larger" in str(error):
            raise _too_long(path, "it") from error
        raise AbpError(f"{path}: it is not valid CSV. Check its quotes.") from error
    if not layout.rows:
        raise no_table
    return Table(records, dialect, layout)


class Csv(FrameFormat):
    """Text tables, as people and spreadsheets lay them out."""

    suffixes = (".csv", ".tsv")

    def read_frame(self, path: Path) -> Contents:
        import pandas

        header = (table := read_table(path, self.gap_words)).layout.header
        frame = pandas.DataFrame(dict(enumerate(table.columns(path))), copy=False)
        frame.columns = [cell_of(header, n).strip() if header else str(n + 1) for n in frame]
        spelled = {
            frame.columns[n]: (x.prefix + x.suffix).strip() for n, x in table.spellings.items()
        }
        units = {name: unit for name, unit in spelled.items() if unit}
        return Contents(frame, facts={"columns": bool(header), "units": units}, encoding=table)

    def write_frame(self, contents: Contents, path: Path) -> None:
        frame = contents.values
        table = contents.encoding
        if table:
            return write_lines(table.filled(frame, contents.missing), table.dialect, path)
        plain = Spelling(Dialect(delimiter="\t" if path.suffix.lower() == ".tsv" else ","))
        rows = frame.astype(object).where(frame.notna(), "").itertuples(index=False)
        header = [list(map(str, frame.columns))] * bool(contents.facts.get("columns"))
        write_lines(
            itertools.chain(header, ([*map(plain.spell, row)] for row in rows)), plain.dialect, path
        )


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"csv": Csv}
