"""Text tables, as people and instruments lay them out."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abpkit.plugin import AbpWarning, Contents, Format, hookimpl
from abpkit_plugins.formats._dialect import Dialect
from abpkit_plugins.formats._frames import FrameFormat
from abpkit_plugins.formats._gap_words import gaps_among_words
from abpkit_plugins.formats._numbers import NumberColumn, Spelling
from abpkit_plugins.formats._records import Quoted
from abpkit_plugins.formats._rewriting import write_again
from abpkit_plugins.formats._strays import declared_markers, unread_cells
from abpkit_plugins.formats._text_table import TextTable, open_text

log = logging.getLogger("abpkit")


def _number_columns(table: TextTable) -> dict[int, NumberColumn]:
    columns = {place: NumberColumn(spelling) for place, spelling in table.spellings.items()}
    for lines in table.lines(table.layout.rows):
        cells = table.transposed(lines)
        for place, column in columns.items():
            if not column.is_refuted:
                column.add(cells[place])
    return columns


def _word_columns(
    table: TextTable, places: list[int], among_numbers: set[str], path: Path
) -> dict[int, NDArray[Any]]:
    """Each with None in its gaps. among_numbers: how the other columns spell theirs."""
    words: dict[int, list[str]] = {place: [] for place in places}
    quoted: dict[int, set[str]] = {place: set() for place in places}
    quotes_all = True
    for lines in table.lines(table.layout.rows if places else []):
        quotes_all = quotes_all and all(type(cell) is Quoted for line in lines for cell in line)
        by_column = table.transposed(lines)
        for place in places:
            cells = by_column[place]
            quoted[place].update(cell for cell in cells if type(cell) is Quoted)
            shared = {cell: str(cell) for cell in cells}  # One copy of each, to save memory.
            words[place] += [shared[cell] for cell in cells]
    found = {}
    for place, own in words.items():
        where = path, table.names[place] or str(place + 1)
        told = () if quotes_all else quoted[place]
        gaps = gaps_among_words(set(own), table.dialect, among_numbers, told, where)
        found[place] = np.array([None if cell in gaps else cell for cell in own], object)
    return found


def _warn_of_words(column: NumberColumn, name: str, path: Path) -> None:
    """Of a column that is mostly numbers, and is read as words."""
    n_strays = sum(map(len, column.strays.values()))
    if not column.is_refuted and 0 < n_strays < sum(np.isfinite(x).sum() for x in column.parts):
        word = next(iter(column.strays))
        message = f"{path}: column '{name}' is read as words: it holds '{word}'."
        warnings.warn(f"{message} If that marks a gap, add --missing '{word}'.", AbpWarning, 1)


def _layout_facts(table: TextTable, path: Path) -> dict[str, Any]:
    """Where the table lies in its file. It says what else the file holds."""
    layout = table.layout
    header_row = layout.header_row
    first = table.line_number(layout.rows[0])
    if layout.asides:
        line = table.line_number(layout.asides[0])
        others = f", like {len(layout.asides) - 1:,} more" * (len(layout.asides) > 1)
        log.info(f"{path}: line {line:,} is no row of the table, and stays as it is{others}.")
    if layout.another is not None:
        warnings.warn(
            f"{path}: the table from line {first:,} is read. "
            f"Line {table.line_number(layout.another):,} is in another, which stays as it is. "
            "To fill that one, give its --header LINE.",
            AbpWarning,
            stacklevel=1,
        )
    return {
        "header_line": None if header_row is None else table.line_number(header_row),
        "first_data_line": first,
        "separator": table.dialect.delimiter,
        "decimal": table.dialect.decimal,
        "encoding": table.dialect.encoding,
    }


def _rival_readings(table: TextTable, path: Path) -> list[tuple[str, list[str], list[str]]]:
    """A number that both decimal marks read. Between commas, that is surely a thousand's."""
    dialect = table.dialect
    if table.either is None:
        return []
    other = Dialect(decimal="," if dialect.decimal == "." else ".")
    ours, theirs = (one.parse(table.either) for one in (dialect, other))
    if dialect.delimiter == ",":
        if "," in table.either:
            message = f"{path}: '{table.either}' is read as {ours:g}, not {theirs:g}."
            warnings.warn(f"{message} If that is wrong, add --decimal ,", AbpWarning, stacklevel=1)
        return []
    doubt = f"'{table.either.strip()}' could be {ours:g} or {theirs:g}"
    return [(doubt, ["--decimal", dialect.decimal], ["--decimal", other.decimal])]


class Csv(FrameFormat):
    """Text tables, with any preamble, split by a delimiter or aligned by blanks."""

    suffixes = (".csv", ".tsv")
    adds = ("columns", "rows")

    def read_frame(self, path: Path) -> Contents:
        import pandas

        table = open_text(path, self)
        gathered = _number_columns(table)
        numbers = {n: own for n, x in gathered.items() if (own := x.numbers()) is not None}
        for place in gathered.keys() - numbers.keys():
            _warn_of_words(gathered[place], table.names[place], path)
        gaps = {
            gap for place in numbers for gap in (*gathered[place].gaps, *gathered[place].strays)
        }
        places = range(table.layout.width)
        words = _word_columns(table, [n for n in places if n not in numbers], gaps, path)
        frame = pandas.DataFrame({n: numbers[n] if n in numbers else words[n] for n in places})
        frame.columns = table.names
        units = {table.names[n]: (x.prefix + x.suffix).strip() for n, x in table.spellings.items()}
        facts = {
            "columns": table.layout.header is not None,
            "units": {name: unit for name, unit in units.items() if unit},
            "layout": _layout_facts(table, path),
            "markers": declared_markers(table.records[: table.layout.rows[0]]),
            "unread": unread_cells({place: gathered[place].strays for place in numbers}, path),
            "rivals": _rival_readings(table, path),
        }
        return Contents(frame, facts=facts, encoding=table)

    def write_frame(self, contents: Contents, path: Path) -> None:
        if contents.encoding:
            return write_again(contents.encoding, contents, path)
        frame = contents.values
        dialect = Dialect(delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        spell = Spelling(dialect).spell
        rows = frame.astype(object).where(frame.notna(), "").itertuples(index=False)
        with path.open("w", encoding=dialect.encoding, newline="") as file:
            if contents.facts.get("columns"):
                file.write(_line(list(map(str, frame.columns)), dialect))
            file.writelines(_line(list(map(spell, row)), dialect) for row in rows)


def _line(cells: list[str], dialect: Dialect) -> str:
    return dialect.delimiter.join(map(dialect.written, cells)) + dialect.newline


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"csv": Csv}
