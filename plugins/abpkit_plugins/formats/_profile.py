"""What the rows of a table have in common, and how well any one line agrees with that."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Self

from abpkit_plugins.formats._dialect import LIMIT, Dialect

BLANK, NUMBER, STAMP, WORD = "-", "n", "s", "w"  # What a cell is. A stamp is a date or a time.
ANCHORS = NUMBER + STAMP
JUDGED_CELLS = 64  # Of a line.
LEAST_SHARE = 0.6  # Of a column's cells must be of one type, for it to have that type.
MOST_HEADER_LINES = 8
COMMENT_MARKS = ("#", "//", "%", "!", "*", ";")

_SHAPES = str.maketrans("012345678", "999999999")
_DECORATED = re.compile(
    r"[$€£¥]\s?[-+]?9[9.,]*|[-+]?9[9.,]*(\s?[%€£°*#]|\s[a-z])|[-+]?9*[.,]9+\s?[A-Za-z]"
)
_NAMES = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*,?"
_STAMP = re.compile(
    rf"(?=.*9)(?:[9:./ +-]|(?<=9)[TZQMW]|(?<= 99),|(?<= 9),|{_NAMES}|[ap]m\b)++(?:[A-Z]{{3,4}})?",
    re.IGNORECASE,
)


def type_of(cell: str) -> str:
    return _type_of_shape(cell.translate(_SHAPES)) if len(cell) < 64 else WORD


@functools.lru_cache(2**14)
def _type_of_shape(shape: str) -> str:
    shape = shape.strip()
    if Dialect().is_blank(shape) or not any(map(str.isalnum, shape)):
        return BLANK
    is_number = any(Dialect(decimal=mark).is_number(shape) for mark in ".,")
    if is_number or LIMIT.fullmatch(shape) or _DECORATED.fullmatch(shape):
        return NUMBER
    has_parts = re.search(r"9[-:./ QMW]+\w|[a-z][- ]9", shape, re.IGNORECASE)
    return STAMP if has_parts and _STAMP.fullmatch(shape) else WORD


def types_of(cells: Sequence[str]) -> str:
    """A letter for each of a line's first cells."""
    return "".join(map(type_of, cells[:JUDGED_CELLS]))


def has_anchors(types: str) -> bool:
    return NUMBER in types or STAMP in types


class Role(Enum):
    """What a line is to a table."""

    ROW = 0  # It has numbers or times just where the rows have.
    LIKELY = 1  # It is a row if it lies next to one.
    POSSIBLE = 2  # It is a row if it lies among them.
    LABELS = 3  # It has different words where the rows have numbers.
    ASIDE = 4  # A comment, a note or a blank line.


class Agreement(NamedTuple):
    """The columns in which a line has their number or time, and its distinct cells in the rest."""

    n_agreeing: int
    n_strange: int
    lacks_the_time: bool


@dataclass(frozen=True)
class Profile:
    """The usual `width` of a table's rows, and the usual type of each of its first columns.

    recurring: for each column, the words that several rows have there.
    comment_marks: those with which no row begins.
    """

    width: int
    types: str
    recurring: list[set[str]]
    comment_marks: tuple[str, ...]

    @classmethod
    def of(cls, lines: Sequence[list[str]]) -> Self:
        """The profile of the commonest sort among some lines, of which none is empty."""
        typed = [(cells, types_of(cells)) for cells in lines]
        votes: dict[int, float] = defaultdict(float)
        for cells, types in typed:
            votes[len(cells)] += 1 if len(cells) == 1 and not has_anchors(types) else 4
            votes[len(cells)] += sum(map(types.count, ANCHORS)) ** 0.75
        width = max(votes, key=votes.__getitem__)
        rows = [(cells, types) for cells, types in typed if len(cells) == width]
        anchored = (n for n, row in enumerate(rows[:MOST_HEADER_LINES]) if has_anchors(row[1]))
        rows = rows[next(anchored, 0) :]
        columns = [Counter(column) for column in zip(*(types for _, types in rows), strict=True)]
        usual = "".join(map(_usual_type, columns))
        firsts = [cells[0].lstrip() for cells, types in rows[1:] if _mostly_agree(types, usual)]
        marks = tuple(
            mark
            for mark in COMMENT_MARKS
            if 10 * sum(first.startswith(mark) for first in firsts) <= len(firsts)
        )
        recurring = []
        for place, kind in enumerate(usual):
            has_strays = kind in ANCHORS and columns[place][WORD] > 1
            words = Counter(x[place] for x, types in rows * has_strays if types[place] == WORD)
            recurring.append({word for word, count in words.items() if count > 1})
        return cls(width, usual, recurring, marks)

    def agreement(self, cells: Sequence[str]) -> Agreement:
        n_agreeing = 0
        strange = set()
        lacks_the_time = False
        for place, (own, usual) in enumerate(zip(types_of(cells), self.types, strict=False)):
            if usual not in ANCHORS or own == BLANK:
                continue
            if own == usual:
                n_agreeing += 1
            else:
                strange.add(cells[place])
                lacks_the_time |= usual == STAMP and own == WORD
        if n_agreeing:
            strange = {x for x in strange if not any(x in words for words in self.recurring)}
        return Agreement(n_agreeing, len(strange), lacks_the_time)

    def role(self, cells: Sequence[str]) -> Role:
        filled = [cell for cell in cells if cell.strip()]
        if not filled:
            return Role.ASIDE
        n_agreeing, n_strange, lacks_the_time = self.agreement(cells)
        is_full = len(cells) == self.width
        is_marked = filled[0].lstrip().startswith(self.comment_marks)
        if (
            is_marked
            and type_of(filled[0]) not in ANCHORS
            and not (is_full and n_agreeing > n_strange)
        ):
            return Role.LABELS if is_full and n_strange > 1 else Role.ASIDE
        if n_agreeing and not n_strange:
            return Role.ROW
        if len(filled) == 1 and self.width > 1 and cells[0].strip():
            return self._role_of_a_lone_word(cells, n_strange)
        if n_strange and 8 * len(cells) < self.width:  # It is a record of another sort.
            return Role.ASIDE
        if n_strange > n_agreeing + 1 and 2 * len(cells) > self.width:
            return Role.LABELS
        if n_agreeing > n_strange and not lacks_the_time:
            return Role.LIKELY
        if not n_strange and (is_full or (len(cells) > 1 and len(filled) > 1)):
            return Role.LIKELY if has_anchors(self.types) or not is_full else Role.ROW
        return Role.POSSIBLE if is_full or n_agreeing >= max(n_strange, 1) else Role.ASIDE

    def _role_of_a_lone_word(self, cells: Sequence[str], n_strange: int) -> Role:
        """With its delimiters, it may be the label of a row that is all gaps."""
        if n_strange or len(cells) == 1:
            return Role.ASIDE
        is_a_sentence = len(cells[0].split()) > 3 or ":" in cells[0]
        return Role.POSSIBLE if is_a_sentence else Role.LIKELY


def _mostly_agree(types: str, usual: str) -> bool:
    return 2 * sum(own == kind for own, kind in zip(types, usual, strict=False)) >= len(usual)


def _usual_type(counts: Counter[str]) -> str:
    n_filled = counts.total() - counts[BLANK]
    if not n_filled:
        return BLANK
    return next((kind for kind in ANCHORS if counts[kind] >= LEAST_SHARE * n_filled), WORD)
