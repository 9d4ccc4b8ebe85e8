"""Open a text file as a table: its records, its dialect and its layout."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from abpkit.plugin import AbpError, Format
from abpkit_plugins.formats._dialect import SPACES, Dialect, decode
from abpkit_plugins.formats._header import Header, is_a_rule, listed_names
from abpkit_plugins.formats._layout import (
    FIRST_LINES,
    LONGEST_PREAMBLE,
    Layout,
    Sheet,
    cell_of,
    find_layout,
    sampled,
)
from abpkit_plugins.formats._numbers import Spelling
from abpkit_plugins.formats._profile import MOST_HEADER_LINES, Profile, has_anchors
from abpkit_plugins.formats._records import cells_of, in_fields, lines_of, records_of, tokens_of
from abpkit_plugins.formats._separating import aligned_fields, best_delimiter, decimal_marks

LARGEST = 2**31  # In bytes.
LONGEST_LINE = 2**24  # In characters.
JUDGED_CHARACTERS = 2**18  # So many decide the separator.
_ROWS_AT_ONCE = 2**14  # Held as cells, a whole file would take many times its size.
_COMMENT_MARK = re.compile(r"^\s*(#+|//|%|!)")
_DIGIT = re.compile("[0-9]")


@dataclass(frozen=True)
class TextTable:
    """records: the text of every line of a file. either: a cell that both decimal marks read."""

    records: list[str]
    dialect: Dialect
    layout: Layout
    either: str | None = None

    def lines(self, rows: Sequence[int]) -> Iterator[list[list[str]]]:
        """The cells of some records, a few thousand at a time."""
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            records = [self.records[row] for row in rows[first : first + _ROWS_AT_ONCE]]
            yield cells_of(records, self.dialect)

    def transposed(self, lines: list[list[str]]) -> list[tuple[str, ...]]:
        """The cells of each column, with empty ones where a line is short."""
        columns = list(itertools.zip_longest(*lines, fillvalue=""))[: self.layout.width]
        return columns + [("",) * len(lines)] * (self.layout.width - len(columns))

    @cached_property
    def sample(self) -> list[tuple[str, ...]]:
        """Some cells of each column."""
        return self.transposed(next(self.lines(sampled(self.layout.rows))))

    @cached_property
    def spellings(self) -> dict[int, Spelling]:
        """For the columns that seem to hold numbers."""
        found = (Spelling.of(cells, self.dialect) for cells in self.sample)
        return {column: spelling for column, spelling in enumerate(found) if spelling}

    @cached_property
    def names(self) -> list[str]:
        """Those of the columns, or else their numbers."""
        header = self.layout.header
        if header is None:
            return [str(column + 1) for column in range(self.layout.width)]
        given = [""] * self.n_unnamed + header.names
        return [cell_of(given, column).strip() for column in range(self.layout.width)]

    @cached_property
    def n_unnamed(self) -> int:
        """R leaves no room for a name above its first column, which labels the rows."""
        header = self.layout.header
        if header is None or len(header.names) != self.layout.profile.width - 1:
            return 0
        labels = self.sample[0]
        is_last_used = any(map(str.strip, self.sample[len(header.names)]))
        return int(is_last_used and len(set(labels)) == len(labels) and not self.dialect.fields)

    def line_number(self, row: int) -> int:
        """That of a record in the file, counted from 1."""
        return 1 + len(lines_of(self.dialect.prefix.lstrip("\ufeff") + "".join(self.records[:row])))


def open_text(path: Path, wishes: Format) -> TextTable:
    """A file's table. The format that `wishes` has the user's corrections."""
    text, base = _text_of(path, wishes.gap_words)
    lines = lines_of(text[len(base.prefix) :])
    if max(map(len, lines), default=0) > LONGEST_LINE:
        raise _long_line(path)
    if not any(map(str.strip, lines)):
        raise _no_rows(path)
    n_skipped = len(lines_of(base.prefix.lstrip("\ufeff")))
    header = wishes.header_line - 1 - n_skipped if wishes.header_line else None
    if header is not None and not (0 <= header < len(lines) - 1 and lines[header].strip()):
        raise AbpError(f"--header {wishes.header_line}: {path} has no names there. Give another.")
    stated = re.search("sep=(.)", base.prefix)
    delimiter = wishes.separator or (stated and stated[1])
    delimiter = delimiter or best_delimiter(_judged_lines(lines, header), base)
    try:
        table = _laid_out(lines, replace(base, delimiter=delimiter), header, wishes, path)
    except csv.Error as error:
        if "field larger" not in str(error):
            raise AbpError(f"{path}: it is not valid CSV. Check its quotes.") from error
        raise AbpError(
            f"{path}: it has a cell of over {csv.field_size_limit():,} characters. "
            "Shorten it, or look for a quote that is never closed."
        ) from error
    if wishes.decimal:
        return replace(table, dialect=replace(table.dialect, decimal=wishes.decimal))
    dialect, either = decimal_marks(table.sample, table.dialect)
    return replace(table, dialect=dialect, either=either)


def _text_of(path: Path, markers: frozenset[str]) -> tuple[str, Dialect]:
    """A file's text, and what its first characters say of its dialect."""
    if path.stat().st_size > LARGEST:
        raise AbpError(f"{path}: it has over {LARGEST >> 30} GiB. Split it.")
    with path.open("rb") as file:
        start = file.read(4 * LONGEST_LINE + 1)
        if len(start) > 4 * LONGEST_LINE and b"\n" not in start and b"\r" not in start:
            raise _long_line(path)
        text, encoding = decode(start + file.read(), path)
    ending = re.search(r"\r\n|\n|\r", text)
    prefix = re.match(r"\ufeff?(?:sep=[,;|\t](?:\r\n|\n|\r))?", text)
    assert prefix
    return text, Dialect(
        encoding, prefix[0], newline=ending[0] if ending else "\n", markers=markers
    )


def _long_line(path: Path) -> AbpError:
    return AbpError(f"{path}: it has a line of over {LONGEST_LINE:,} characters. Split it.")


def _no_rows(path: Path) -> AbpError:
    return AbpError(
        f"{path}: it has no rows. Give a table, or correct that with --header or --separator."
    )


def _judged_lines(lines: list[str], header: int | None) -> list[str]:
    """Runs of lines from all over a file, so that a long preamble cannot outvote its rows."""
    if header is not None:
        return lines[header : header + FIRST_LINES // 10]
    count = min(max(JUDGED_CHARACTERS * len(lines) // sum(map(len, lines)), 10), FIRST_LINES)
    if len(lines) <= count:
        return lines
    starts = range(0, len(lines), len(lines) // 10 + 1)
    runs = [lines[start : start + count // 10] for start in starts]
    whole = [run for run in runs if all(line.count('"') % 2 == 0 for line in run)]
    return list(itertools.chain(*whole)) if len(whole) > 2 else lines[:count]


def _laid_out(
    lines: list[str], dialect: Dialect, header_line: int | None, wishes: Format, path: Path
) -> TextTable:
    records = records_of(lines, dialect)
    header_row = None if header_line is None else len(records_of(lines[:header_line], dialect))
    nothing = f'\r\n \t"{dialect.delimiter}'
    filled = [row for row, record in enumerate(records) if record.strip(nothing)]

    def layout_in(dialect: Dialect) -> Layout:
        sheet = Sheet(
            lambda row: cells_of(records[row : row + 1], dialect)[0],
            filled,
            lambda row, profile: _is_plain(records[row], dialect, profile),
            partial(_names_in, records, dialect),
        )
        return find_layout(sheet, header_row, has_header=wishes.header_line != 0)

    layout = layout_in(dialect)
    if dialect.delimiter == SPACES and layout.rows:
        amid = [row for row in sorted(layout.rows + layout.asides) if _DIGIT.search(records[row])]
        amid = [row for row in sampled(amid) if not _COMMENT_MARK.match(records[row])]
        if amid and (fields := aligned_fields([records[row].rstrip() for row in amid])):
            dialect = replace(dialect, fields=fields)
            layout = layout_in(dialect)
    if not layout.rows:
        raise _no_rows(path)
    if (
        header_row is None
        and filled.index(next(x for x in filled if x >= layout.rows[0])) > LONGEST_PREAMBLE
    ):
        raise AbpError(
            f"{path}: its rows do not begin within {LONGEST_PREAMBLE:,} lines. Give --header LINE."
        )
    if wishes.header_line is None:
        layout = replace(layout, header=_completed(layout, records, dialect))
    return TextTable(records, dialect, layout)


def _is_plain(record: str, dialect: Dialect, profile: Profile) -> bool:
    if record.lstrip().startswith(profile.comment_marks):
        return False
    is_spaced = dialect.delimiter == SPACES
    width = len(record.split()) if is_spaced else record.count(dialect.delimiter) + 1
    return width == profile.width and not (has_anchors(profile.types) and not _DIGIT.search(record))


def _names_in(records: list[str], dialect: Dialect, row: int) -> list[str]:
    """A record's cells, without a comment's mark. Among blanks, a name may have several words."""
    record = records[row]
    if dialect.delimiter != SPACES:
        first, *others = cells_of([record], dialect)[0] or [""]
        is_marked = _COMMENT_MARK.match(first) and not is_a_rule([first])
        return [_COMMENT_MARK.sub("", first) if is_marked and first[0] == "#" else first, *others]
    record = _COMMENT_MARK.sub(lambda mark: " " * len(mark[0]), record)
    words = cells_of([record], replace(dialect, fields=()))[0]
    phrases = re.split(r"\s{2,}|\t", record.strip())
    if not dialect.fields or len(words) == len(dialect.fields):
        return words
    if len(phrases) == len(dialect.fields):
        return phrases
    if len(words) > 2 * len(dialect.fields) or len(record.rstrip()) > 1.3 * dialect.fields[-1][1]:
        return [record.strip()]  # It is prose.
    return [record[start:end] for start, end in in_fields(tokens_of(record), dialect.fields)]


def _completed(layout: Layout, records: list[str], dialect: Dialect) -> Header | None:
    """The header, with any first line of names that take two, or else the preamble's list."""
    header = layout.header
    if header is None or layout.rows[0] - (header.row or 0) > MOST_HEADER_LINES:
        return listed_names(records[: layout.rows[0]], layout.profile.width) or header
    names = header.names
    if not (dialect.fields and header.row) or len(set(names)) == len(names):
        return header
    upper = _names_in(records, dialect, header.row - 1)
    if len(upper) != len(names):
        return header
    joined = [f"{first} {second}".strip() for first, second in zip(upper, names, strict=True)]
    return Header(joined, header.row)
