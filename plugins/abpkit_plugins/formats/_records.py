"""Split a text table into records, and a record into cells."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Sequence

import numpy as np

from abpkit_plugins.formats._dialect import SPACES, Dialect

Span = tuple[int, int]

LINE_ENDS = "\r\n"
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\n|\r)|[^\r\n]+")
_TOKEN = re.compile(r'"[^"]*"(?!\S)|\S+')


class Quoted(str):
    """A cell that stood in quotes, which tell some programs that it is text."""


def lines_of(text: str, most: int | None = None) -> list[str]:
    """The first lines of a text, or all, each with its ending."""
    if most is None:
        return _LINE.findall(text)
    return [match[0] for match in itertools.islice(_LINE.finditer(text), most)]


def records_of(lines: list[str], dialect: Dialect) -> list[str]:
    """The text of each row. A cell in quotes may run over several lines."""
    if dialect.delimiter == SPACES or not any('"' in line for line in lines):
        return lines
    reader = csv.reader(lines, delimiter=dialect.delimiter)
    ends = [0, *(reader.line_num for _ in reader)]
    return ["".join(lines[first:last]) for first, last in itertools.pairwise(ends)]


def cells_of(records: Sequence[str], dialect: Dialect) -> list[list[str]]:
    """The cells of each of some records."""
    if dialect.delimiter == SPACES:
        return [_between_blanks(record, dialect) for record in records]
    text = "".join(record.rstrip(LINE_ENDS) + "\n" for record in records)
    if '"' not in text:
        return _delimited(text, dialect)
    # The csv module does not say which cells were quoted, so mark them. No text file holds a NUL.
    start = f"(?:^|(?<=[{re.escape(dialect.delimiter)}\r\n]))"
    marked = re.sub(start + '"([^"]*(?:""[^"]*)*)"', '"\0\\1"', text)
    return [
        [Quoted(cell[1:]) if cell.startswith("\0") else cell for cell in line]
        for line in _delimited(marked, dialect)
    ]


def _delimited(text: str, dialect: Dialect) -> list[list[str]]:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=dialect.delimiter))


def _between_blanks(record: str, dialect: Dialect) -> list[str]:
    if not dialect.fields and '"' not in record:
        return record.split()
    cells = (record[start:end] for start, end in spans_of(record, dialect))
    return [Quoted(x[1:-1]) if len(x) > 1 and x[0] == x[-1] == '"' else x for x in cells]


def tokens_of(record: str) -> list[Span]:
    """Where each word or number of a line lies."""
    return [match.span() for match in _TOKEN.finditer(record)]


def spans_of(record: str, dialect: Dialect) -> list[Span]:
    """Where each cell lies in a record, with any quotes. An empty one has no length."""
    if dialect.delimiter != SPACES:
        return _delimited_spans(record.rstrip(LINE_ENDS), dialect.delimiter)
    tokens = tokens_of(record)
    if not dialect.fields:
        return tokens
    spans = in_fields(tokens, dialect.fields)
    if len(tokens) == len(dialect.fields) and spans != tokens:
        joined = (record[start:end].split() for start, end in set(spans) - set(tokens))
        if any(sum(map(dialect.is_number, words)) > 1 for words in joined):
            return tokens  # A value that was too long has pushed the others along.
    return spans


def in_fields(tokens: Sequence[Span], fields: tuple[Span, ...]) -> list[Span]:
    """For each field, the span of the tokens that lie nearest to it. Later ones are left out."""
    owners = _owners(fields)
    spans = [(start, start) for start, _ in fields]
    for start, end in tokens:
        if start < len(owners):
            field = owners[min((start + end) // 2, len(owners) - 1)]
            is_first = spans[field][0] == spans[field][1]
            spans[field] = start if is_first else spans[field][0], end
    return spans


@functools.lru_cache(8)
def _owners(fields: tuple[Span, ...]) -> list[int]:
    """For each character of a line, the nearest field."""
    borders = [(left[1] + right[0]) / 2 for left, right in itertools.pairwise(fields)]
    return list(np.searchsorted(borders, np.arange(fields[-1][1] + 1)).tolist())


def _delimited_spans(record: str, delimiter: str) -> list[Span]:
    cell = _cell_pattern(delimiter)
    spans: list[Span] = []
    start = 0
    while start <= len(record):
        match = cell.match(record, start)
        assert match
        spans.append(match.span())
        start = match.end() + 1
    return spans


@functools.cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    return re.compile(f'(?:"[^"]*(?:""[^"]*)*")?[^{re.escape(delimiter)}]*')
