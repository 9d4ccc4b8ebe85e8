"""Say what becomes of the words in a table's columns of numbers, and of its declared markers."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from abpkit_plugins.formats._numbers import tells_of_a_value

LISTED_WORDS = 5
_OF_GAPS = re.compile(
    r"miss|no.?data|no.?value|fill.?value|inval|bad.?(flag|value|data)|null|undef|unavail|not avail"
    r"|fehl|manqu|ontbre|saknas|mangl|\bgaps?\b|\bNA\b|\bNaN\b",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"(?<![0-9.])-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")

log = logging.getLogger("abpkit")


def declared_markers(preamble: Iterable[str]) -> list[float]:
    """The numbers in those lines that speak of missing values. Any may be a marker."""
    lines = (line for line in preamble if _OF_GAPS.search(line))
    return sorted({float(number) for line in lines for number in _NUMBER.findall(line)})


def unread_cells(
    strays: Mapping[int, Mapping[str, Sequence[int]]], path: Path
) -> dict[int, dict[str, list[int]]]:
    """Of each column's stray words with their rows, those that stay. The others are gaps."""
    kept: dict[int, dict[str, list[int]]] = {}
    gaps = Counter[str]()
    for column, words in strays.items():
        for word, rows in words.items():
            if tells_of_a_value(word):
                kept.setdefault(column, {})[word] = list(rows)
            else:
                gaps[word] += len(rows)
    if gaps:
        listed = ", ".join(f"'{word[:30]}' ({n:,})" for word, n in gaps.most_common(LISTED_WORDS))
        more = f" and {len(gaps) - LISTED_WORDS:,} more" * (len(gaps) > LISTED_WORDS)
        log.info(f"{path}: among numbers, these words are read as gaps: {listed}{more}.")
    return kept
