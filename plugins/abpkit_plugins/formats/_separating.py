"""Find how a text table is split: by which separator, at which places, with which decimal mark."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abpkit_plugins.formats._dialect import SPACES, Dialect
from abpkit_plugins.formats._profile import ANCHORS, NUMBER, WORD, type_of
from abpkit_plugins.formats._records import Span, cells_of, records_of, tokens_of

DELIMITERS = ",\t;|"
JUDGED_CHARACTERS = 2000  # Of a line.
JUDGED_CELLS = 20_000
FEW_NUMBERS = 0.2  # Of a table's text.
LEAST_ANCHORED = 0.5  # Beside a delimiter, blanks must split off so large a share as numbers.

JUDGED_COLUMNS = 256


def best_delimiter(lines: list[str], base: Dialect) -> str:
    """The one that splits most of some lines evenly, and most of their text into numbers."""
    lines = [line for line in lines if line.strip()]
    best = _best_for(lines, base)
    if _merits(lines, replace(base, delimiter=best))[1] < FEW_NUMBERS and len(lines) > 40:
        last = lines[-len(lines) // 5 :]  # A preamble may be longer than the table.
        rival = _best_for(last, base)
        return rival if min(_merits(last, replace(base, delimiter=rival))) > 0.8 else best
    return best


def _best_for(lines: list[str], base: Dialect) -> str:
    text = "".join(lines)
    merits = {
        mark: _merits(lines, replace(base, delimiter=mark)) for mark in DELIMITERS if mark in text
    }
    scores = {mark: even * (0.3 + anchored) for mark, (even, anchored) in merits.items()}
    whole = sum(type_of(line) == NUMBER for line in lines) / len(lines)
    scores[""] = 0.9 * whole * 1.3
    even, anchored = _merits(lines, replace(base, delimiter=SPACES))
    has_a_rival = any(share > 0.8 for share, _ in merits.values())
    if anchored >= (LEAST_ANCHORED if has_a_rival else 0.1):
        scores[SPACES] = 0.85 * max(even, 0.6) * (0.3 + anchored)
    best = max(scores, key=scores.__getitem__)
    return best if best and scores[best] > 0.05 else _unused_delimiter(lines, whole)


def _unused_delimiter(lines: list[str], share_of_numbers: float) -> str:
    """For a table of one column. Its numbers may have decimal commas."""
    has_commas = share_of_numbers > 0.5 and any("," in x and '"' not in x for x in lines[1:])
    return ";" if has_commas else ","


def _merits(lines: list[str], dialect: Dialect) -> tuple[float, float]:
    """The share of the lines that have the usual width, and that of their text in numbers."""
    try:
        records = records_of(lines, dialect)
        split = cells_of(records, dialect)
    except csv.Error:
        return 0.0, 0.0
    widths = Counter(len(cells) for cells in split if len(cells) > 1)
    if not widths:
        return 0.0, 0.0
    width, count = widths.most_common(1)[0]
    usual = [cells for cells in split if len(cells) == width]
    lengths = Counter[bool]()
    for cell in itertools.chain(*usual[:: 1 + count * width // JUDGED_CELLS]):
        if (kind := type_of(cell)) in ANCHORS + WORD:
            lengths[kind in ANCHORS] += min(len(cell.replace(" ", "")), JUDGED_CHARACTERS)
    return count / len(split), lengths[True] / max(lengths.total(), 1)


def aligned_fields(rows: Sequence[str]) -> tuple[Span, ...]:
    """The stretches between the places at which all rows are blank, if those set columns apart."""
    tokens = [tokens_of(row) for row in rows]
    usual = Counter(map(len, tokens)).most_common(1)[0][0]
    rows_of_usual = [own for own in tokens if len(own) >= usual / 2]
    is_used = np.zeros(max(map(len, rows)) + 2, bool)
    for start, end in set(itertools.chain(*rows_of_usual)):
        is_used[start + 1 : end + 1] = True
    edges = np.flatnonzero(np.diff(is_used)).tolist()
    fields = tuple(zip(edges[::2], edges[1::2], strict=True))
    starts = [start for start, _ in fields]
    for row, own in zip(rows, tokens, strict=True):
        numbers = [start for start, end in own if type_of(row[start:end]) == NUMBER]
        owners = np.searchsorted(starts, numbers, "right")
        if (np.diff(owners) == 0).any():
            return ()
    return fields if len(fields) > 1 else ()


def decimal_marks(columns: Sequence[Sequence[str]], dialect: Dialect) -> tuple[Dialect, str | None]:
    """The dialect with the mark that reads more cells, and any cell that leaves that in doubt.

    If all of a column's numbers are such as 1.234, either reading gives the same text for a fill.
    """
    marks = ",." if dialect.delimiter == ";" else ".,"  # Of equals, the first wins.
    choices = [replace(dialect, decimal=mark) for mark in marks]
    some = columns[:: 1 + len(columns) // JUDGED_COLUMNS]
    numbers = [{cell for cell in set(cells) if type_of(cell) == NUMBER} for cells in some]
    marked = {cell for cells in numbers for cell in cells if re.search("[.,]", cell)}
    counts = [sum(map(choice.is_number, marked)) for choice in choices]
    best, rival = choices if counts[0] >= counts[1] else choices[::-1]
    if counts[0] != counts[1]:
        return best, None
    both = (cell for cell in marked if best.is_number(cell) and rival.is_number(cell))
    either = {cell for cell in both if best.parse(cell) != rival.parse(cell)}
    for cells in numbers:
        if cells & either and (
            dialect.delimiter == "," or any(best.parse(x) for x in cells - marked)
        ):
            return best, min(cells & either)
    return (rival if either and rival.decimal in min(either) else best), None
