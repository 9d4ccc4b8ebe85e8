"""Read a column's cells as numbers, among which there may be units, flags and stray words."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from abpkit_plugins.formats._dialect import LIMIT, Dialect

CODE = re.compile(r"0[0-9]+")  # Such as a postcode: no one writes a quantity so.
MOST_STRAYS = 12  # Distinct ones, in a column of numbers.
FEWEST_MEASURED = 30  # Whole numbers with fewer distinct values may be classes, as words are.

_UNIT = re.compile(r"([$€£¥]\s?|)([-+]?[0-9][0-9.,]*)(\s?[%€£°]|\s°?[A-Za-zµ/]{1,4}|)")
_PLAIN_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,8})(\.[0-9]+)?")
_FLAGGED = re.compile(r"[*~Ee]?([-+]?[0-9.,]*[0-9]\.?)\s?([*#?!†‡+)\]]{0,3}|[A-Za-z]{1,3})")
_NO_VALUE = re.compile(
    r"\W+( ?[a-z]{1,2})?|m+|n[/.]?[ads]\.?|nan.*|.*miss.*|err.*|no ?(data|value|record|response)"
    r"|unk(nown)?\.?|not (available|recorded|measured|reported)|fail.*|fault|bad.*|invalid|[+-]?inf"
    r"|undef.*|offline|l.cke|fehl.*|manquant|#.*",
    re.IGNORECASE,
)
# Each of these says something of the value, so it is no gap.
_A_VALUE = re.compile(
    r"t|tr\.?|trace|lo|low|hi|high|nd|bdl|<? ?(lod|loq|dl)|calm|dry|ice|vrb|var(iable)?|over.*"
    r"|under.*|neg(ative)?|pos(itive)?|.*[0-9].*",
    re.IGNORECASE,
)


def _usual(lengths: Counter[int]) -> int:
    """The fewest decimals that recur. A marker such as -9999 says nothing of them."""
    least_count = 1 + (lengths.total() > FEWEST_MEASURED)
    return min((n for n, count in lengths.items() if count >= least_count), default=0)


@dataclass(frozen=True)
class Spelling:
    """That of a column's numbers. decimals: how many, at least. prefix, suffix: their unit."""

    dialect: Dialect
    decimals: int = 0
    prefix: str = ""
    suffix: str = ""

    @classmethod
    def of(cls, sample: Sequence[str], dialect: Dialect) -> Self | None:
        """The spelling of some of a column's cells, unless they are plainly words or codes."""
        distinct = set(sample) - {""}
        if dialect.decimal == "." and all(map(_PLAIN_DECIMAL.fullmatch, distinct)):  # It is quick.
            return cls(dialect, _usual(Counter(len(x.partition(".")[2]) for x in distinct)))
        cells = [cell.strip() for cell in distinct if not dialect.is_blank(cell)]
        with_digits = [cell for cell in cells if any(map(str.isdigit, cell))]
        if any(map(CODE.fullmatch, with_digits)) or len(cells) - len(with_digits) > MOST_STRAYS:
            return None
        units = {match and (match[1], match[3]) for match in map(_UNIT.fullmatch, with_digits)}
        unit = (units.pop() if len(units) == 1 else None) or ("", "")
        # A column may have its own decimal mark, if it was pasted in from elsewhere.
        other = replace(dialect, decimal="," if dialect.decimal == "." else ".")
        fitting = [x for x in (dialect, other) if all(map(x.is_number, with_digits))]
        own = fitting[0] if fitting else dialect
        if not (
            any(unit) or fitting or 2 * sum(map(own.is_number, with_digits)) >= len(with_digits)
        ):
            is_flagged = [_FLAGGED.fullmatch(x) and own.decimal in x for x in with_digits]
            if not all(is_flagged):
                return None
        fractions = (re.search(rf"\{own.decimal}([0-9]+)(?![0-9eE])", cell) for cell in with_digits)
        lengths = Counter(len(match[1]) if match else 0 for match in fractions)
        return cls(own, _usual(lengths), *unit)

    def parse(self, cell: str) -> float | None:
        """A cell's number, without any unit or flag. A gap gives NaN, and a word None."""
        bare = cell.strip().removeprefix(self.prefix).removesuffix(self.suffix)
        if not (self.dialect.is_blank(bare) or self.dialect.is_number(bare)):
            flagged = _FLAGGED.fullmatch(bare)
            if not (flagged and self.dialect.is_number(bare := flagged[1])):
                return None
        return self.dialect.parse(bare)

    def spell(self, value: Any) -> str:
        if not isinstance(value, float | int) or isinstance(value, bool):
            return str(value)
        whole, _, fraction = self.dialect.spell(value).partition(self.dialect.decimal)
        fraction = fraction.ljust(self.decimals, "0")
        return self.prefix + whole + self.dialect.decimal * bool(fraction) + fraction + self.suffix


class NumberColumn:
    """Gathers a column's numbers, a part at a time, for as long as it could be one of numbers."""

    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling
        self.parts: list[NDArray[Any]] = []
        self.gaps: set[str] = set()
        self.strays: dict[str, list[int]] = {}  # The rows of each word.
        self.n_lettered = 0
        self.is_refuted = False

    def add(self, cells: Sequence[str]) -> None:
        import pandas

        codes, distinct = pandas.factorize(np.array(cells, object))
        if self.spelling.dialect.are_simple(distinct):
            self.parts.append(np.array([float(cell or "nan") for cell in distinct])[codes])
            self.gaps.update({""}.intersection(distinct))
            return
        parsed = [self.spelling.parse(cell) for cell in distinct]
        n_before = sum(map(len, self.parts))
        for code, (cell, number) in enumerate(zip(distinct, parsed, strict=True)):
            text = cell.strip()
            if CODE.fullmatch(text) or LIMIT.fullmatch(text) or len(self.strays) > MOST_STRAYS:
                self.is_refuted = True
                return
            if number is None:
                rows = n_before + np.flatnonzero(codes == code)
                self.strays.setdefault(text, []).extend(rows.tolist())
            elif np.isnan(number):
                self.gaps.add(text)
            elif not self.spelling.suffix and text[-1].isalpha():
                self.n_lettered += 1
        self.parts.append(np.array(parsed, float)[codes])

    def numbers(self) -> NDArray[Any] | None:
        """The column with NaN for its words, unless those are as much its values as any number."""
        if self.is_refuted:
            return None
        numbers = np.concatenate(self.parts)
        self.parts = [numbers]  # So that a long column is not held twice.
        if self.strays or self.n_lettered:
            return numbers if are_stray(self.strays, numbers, bool(self.n_lettered)) else None
        return numbers


def are_stray(words: Collection[str], numbers: NDArray[Any], has_letters: bool = False) -> bool:
    """Whether some words have strayed among numbers. If not, the numbers are words too.

    has_letters: some numbers end in one, which may be a flag or part of a name such as 12A.
    """
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if all(map(_NO_VALUE.fullmatch, words)) and not has_letters:
        are_rules = all(len(word) > 1 and not any(map(str.isalnum, word)) for word in words)
        return bool(len(distinct)) or are_rules  # A lone + or * is a tick.
    is_measured = (distinct % 1 != 0).any() or len(distinct) >= FEWEST_MEASURED
    return bool(is_measured and len(distinct) > 2 * len(words) and len(words) <= MOST_STRAYS)


def tells_of_a_value(word: str) -> bool:
    """Whether a stray word, such as "trace" or a mistyped number, stands for a value."""
    return bool(_A_VALUE.fullmatch(word)) and not _NO_VALUE.fullmatch(word)
