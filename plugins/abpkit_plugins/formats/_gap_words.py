"""Whether a word such as NA, in a column of words, is a gap or one of them."""

import logging
from collections.abc import Collection
from pathlib import Path

from abpkit_plugins.formats._dialect import LIMIT, Dialect

ANSWERS = ("none", "nil")  # People write these as answers, and programs as gaps.

log = logging.getLogger("abpkit")


def gaps_among_words(
    cells: Collection[str],
    dialect: Dialect,
    among_numbers: Collection[str],
    quoted: Collection[str],
    where: tuple[Path, str],
) -> set[str]:
    """Of a column's distinct cells, those that are gaps. It says what it decided of any in doubt.

    among_numbers: how the file spells gaps in its columns of numbers.
    quoted: the cells that stand in quotes, where quotes tell words from all else.
    where: the file and the column's name.
    """
    gaps = {cell for cell in cells if not cell.strip() or cell.strip().lower() in dialect.markers}
    words = [cell.strip() for cell in cells if not dialect.is_blank(cell)]
    others = [word for word in words if not LIMIT.fullmatch(word)]
    if 0 < len(others) < len(words) and all(map(dialect.is_number, others)):
        return {cell for cell in cells if dialect.is_blank(cell)}
    has_other_gaps = bool(gaps)
    for cell in sorted(set(cells) - gaps):
        if not dialect.is_blank(cell):
            continue
        text = cell.strip()
        is_the_files_gap = text in among_numbers and not has_other_gaps
        is_like_the_words = text.lower() in ANSWERS or _has_their_form(text, words)
        start = f"{where[0]}: in column '{where[1]}', '{text}' is read as"
        if words and (cell in quoted or (is_like_the_words and not is_the_files_gap)):
            log.info(f"{start} a word. If it marks a gap, add --missing '{text}'.")
        else:
            gaps.add(cell)
            log.info(f"{start} a gap.")
    return gaps


def _has_their_form(text: str, words: list[str]) -> bool:
    """As NA has among country codes, and - among signs."""

    def form(word: str) -> tuple[int, bool, bool, bool]:
        return len(word), word.isupper(), word.islower(), word.isalpha()

    return 2 * sum(form(word) == form(text) for word in words) > len(words)
