"""Whether a word such as NA, in a column of words, is a gap or one of them."""

import logging
from collections.abc import Collection
from pathlib import Path

from abpkit_plugins.formats._dialect import Dialect

log = logging.getLogger("abpkit")


def gaps_among_words(
    cells: Collection[str],
    dialect: Dialect,
    among_numbers: Collection[str],
    quoted: Collection[str],
    where: tuple[Path, str],
) -> set[str]:
    """Of a column's distinct cells, those that are gaps. It says what it decided of any in doubt.

    Such a word is a word, unless the user or the file says otherwise.

    among_numbers: how the file spells gaps in its columns of numbers.
    quoted: the cells that stand in quotes, where quotes tell words from all else.
    where: the file and the column's name.
    """
    gaps = {cell for cell in cells if not cell.strip() or cell.strip().lower() in dialect.markers}
    marks = {cell for cell in cells if not (dialect.is_blank(cell) or any(map(str.isalnum, cell)))}
    gaps |= {mark for mark in marks if mark.strip() in among_numbers}  # Such as ---.
    others = [cell for cell in cells if not dialect.is_blank(cell) and cell not in gaps]
    if all(any(map(str.isdigit, cell)) and not cell.strip()[0].isalpha() for cell in others):
        return set(cells) - set(others)  # They are dates or readings.
    are_quoted = all(cell in quoted for cell in others)
    has_other_gaps = bool(gaps)
    for cell in sorted(set(cells) - gaps):
        if not dialect.is_blank(cell):
            continue
        text = cell.strip()
        is_the_files_gap = are_quoted or (text in among_numbers and not has_other_gaps)
        start = f"{where[0]}: in column '{where[1]}', '{text}' is read as"
        if text.startswith("#") or (is_the_files_gap and cell not in quoted):
            gaps.add(cell)
            log.info(f"{start} a gap.")
        else:
            log.info(f"{start} a word. If it marks a gap, add --missing '{text}'.")
    return gaps
