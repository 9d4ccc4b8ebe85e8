"""A table as people have it: each column of numbers, words or dates is a channel."""

import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.kinds.tables import frames
from abpkit.kinds.tables.column_types import describe_column
from abpkit.kinds.tables.columns import KEPT, KINDS, Column, columns_of, learned
from abpkit.kinds.vectors.medium import NumberTables
from abpkit.media.arrays import Array, cast, to_tensor
from abpkit.media.base import Request, Signals, Source, describe, is_frame, numbered
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Facts, Formats, as_frame
from abpkit.media.names import match
from abpkit.runtime import limits
from abpkit.runtime.errors import AbpError, AbpWarning, blaming, quietly, unknown_name
from abpkit.runtime.shard import Shard

if TYPE_CHECKING:
    from pandas import DataFrame

LISTED_COLUMNS = 40

log = logging.getLogger("abpkit")


@dataclass
class MixedRows(Signals):
    """given: DATA, if it is an object. places: each learned column's among DATA's, if it is there.

    strange: for each of those, the rows that hold something which the model does not know.
    """

    given: Any
    contents: Contents
    places: list[int | None]
    strange: list[Array]
    formats: Formats

    def _fills(self, results: Stack, observed: Stack | None) -> Iterator[tuple[int, Array, Any]]:
        """For each column: its place, its gaps, and their new cells."""
        values = results[:].numpy()
        seen = None if observed is None else np.broadcast_to(observed[:].numpy(), values.shape)
        for index, (column, place) in enumerate(zip(learned(self.facts), self.places, strict=True)):
            gaps = np.ones(len(values), bool) if seen is None else ~seen[:, index]
            gaps[self.strange[index]] = False
            if place is not None and gaps.any():
                yield place, gaps, column.cells(column.decode(values[gaps, index]))

    def _filled(self, results: Stack, observed: Stack | None) -> "DataFrame":
        frame = self.contents.values.copy()
        for place, gaps, fills in self._fills(results, observed):
            frame.isetitem(place, frames.with_fills(frame.iloc[:, place], gaps, fills))
        return frame

    def _shaped(self, frame: "DataFrame") -> Any:
        """The columns of numbers as an array, unless DATA is a frame that has others."""
        given = self.contents.values
        plain = [isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in given.dtypes]
        if is_frame(self.given) and not all(plain):
            return frame
        return frame.select_dtypes("number").to_numpy(float, na_value=np.nan)

    def restore(self, results: Stack, observed: Stack | None) -> Any:
        return self._shaped(self._filled(results, observed))

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        frame = self._filled(results, observed)
        if is_frame(self.given):
            return frame
        given = np.asarray(self.given)
        return cast(frame.to_numpy(float), given.dtype).reshape(given.shape)

    def _spreads(self, spread: Stack) -> "DataFrame":
        """In each column's units. That of words is the root of the share of draws that differ."""
        frame = self.contents.values
        values = spread[:].numpy()
        table = np.zeros(frame.shape)
        for column, place, own in zip(learned(self.facts), self.places, values.T, strict=True):
            if place is not None:
                table[:, place] = column.deviation * own
        return type(frame)(table, frame.index, frame.columns)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Any:
        table = self._spreads(spread)
        frame = self.contents.values
        if is_frame(self._shaped(frame)):
            return table
        return table.to_numpy()[:, [kind.kind in "iuf" for kind in frame.dtypes]]

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        contents = Contents(self._spreads(spread), facts=self.contents.facts)
        self.formats.write_frame(contents, self.paths(folder, False)[0], self._like)

    @property
    def _like(self) -> Path | None:
        return next((x for x in self.files if self.formats.of(x, "tables").writes_back), None)

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        plain = not is_frame(self.given) or not is_frame(self._shaped(self.given))
        return [folder / (self._like.name if self._like else "table.npy" if plain else "table.csv")]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        frame = self.contents.values.copy(deep=False)
        changed = np.zeros(frame.shape, bool)
        for place, gaps, fills in self._fills(results, observed):
            frame.isetitem(place, frames.with_fills(frame.iloc[:, place], gaps, fills))
            changed[:, place] = gaps
        contents = replace(self.contents, values=frame, missing=changed)
        original = self.contents if self._like else None
        self.formats.write_frame(contents, self.paths(folder, True)[0], self._like, original)


def open_table(source: Source, request: Request) -> tuple[Contents, list[Path]]:
    if not isinstance(source, Path):
        contents = Contents(source.copy(), facts={"columns": is_frame(source)})
        return contents if is_frame(source) else as_frame(contents, "DATA"), []
    path = source if request.is_array(source) else find_file(source, "tables", request.formats)
    return request.formats.read_frame(path), [path]


def has_words_to_fill(source: Source | None, formats: Formats) -> bool:
    """Whether a model of plain numbers would leave gaps in DATA, or could not take it at all."""
    if is_frame(source):
        return np.asarray(source).dtype.kind not in "biuf"
    if not isinstance(source, Path) or formats.holds_an_array(source):
        return False
    with quietly():  # Reading proper says the same.
        frame = formats.read_frame(find_file(source, "tables", formats)).values
    return bool(frame.select_dtypes(exclude="number").isna().to_numpy().any())


def _describe(frame: "DataFrame", names: list[str], wishes: list[str]) -> list[Column]:
    chosen: dict[int | None, str] = {}
    for wish in wishes:
        name, _, kind = wish.rpartition("=")
        if kind not in KINDS:
            raise unknown_name(f"--type {wish}", kind, KINDS, "Write NAME=TYPE, with")
        if (place := match([name], names)[0]) is None:
            raise unknown_name("--type", name, names, "The columns")
        chosen[place] = kind
    columns = [
        describe_column(name, frame.iloc[:, n], chosen.get(n)) for n, name in enumerate(names)
    ]
    if all(column.kind in KEPT for column in columns):
        raise AbpError("it has only identifiers and free text. Name a column's --type.")
    _show(columns, frame.isna().sum().tolist())
    return columns


def _show(columns: list[Column], gaps: list[int]) -> None:
    rows = [("column", "type", "gaps")]
    for column, count in zip(columns[:LISTED_COLUMNS], gaps, strict=False):
        note = ", left as they are" if column.kind in KEPT and count else ""
        rows.append((column.name[:30], column.kind, f"{count:,}{note}"))
    width = max(len(row[0]) for row in rows)
    lines = [f"{name:{width}}  {kind:10}  {count}" for name, kind, count in rows]
    log.info("\n".join(lines + ["..."] * (len(columns) > LISTED_COLUMNS)))


def _places(columns: list[Column], names: list[str], by_name: bool) -> list[int | None]:
    """Those of the learned columns among new DATA's."""
    wanted = [column.name for column in columns]
    if not by_name:
        numbers = [column.name for column in columns if column.numeric]
        if len(names) not in (len(wanted), len(numbers)):
            raise AbpError(
                f"its {len(names)} columns are not the model's. Give {', '.join(wanted)}."
            )
        names = wanted if len(names) == len(wanted) else numbers
    pairs = [
        (x.name, n)
        for x, n in zip(columns, match(wanted, names), strict=True)
        if x.kind not in KEPT
    ]
    if absent := [name for name, place in pairs if place is None]:
        if 2 * len(absent) > len(pairs):
            raise AbpError(
                f"its columns are not the model's: it lacks {', '.join(absent)}. Add them."
            )
        warnings.warn(f"DATA lacks {', '.join(absent)}, so the fills do without.", AbpWarning, 1)
    return [place for _, place in pairs]


def _check_units(own: dict[str, str], wanted: dict[str, str]) -> None:
    """Those that columns spell with each number, by the columns' names."""
    for name in sorted(own.keys() & wanted.keys()):
        if own[name] != wanted[name]:
            raise AbpError(
                f"column '{name}' is in {own[name]}, and the model learned it in {wanted[name]}. "
                "Convert it."
            )


def _warn_if_far(column: Column, quantities: Array, where: str) -> None:
    known = quantities[~np.isnan(quantities)]
    if column.levels or column.date_format or not len(known) or column.high == column.low:
        return
    middle = float(np.median(known))
    if max(column.low - middle, middle - column.high) > column.high - column.low:
        warnings.warn(
            f"{where}: column '{column.name}' is about {middle:g}, and the model learned "
            f"{column.low:g} to {column.high:g}. If its units differ, convert it.",
            AbpWarning,
            stacklevel=1,
        )


def sample_frame(rows: Tensor, facts: Facts) -> "DataFrame":
    """New rows. Identifiers count up, and free text is empty."""
    import pandas

    values = iter(rows.numpy().T)
    made = []
    for column in columns_of(facts):
        if column.kind in KEPT:
            cells = (
                np.arange(1, len(rows) + 1) if column.kind == "identifier" else [None] * len(rows)
            )
        else:
            cells = column.cells(column.decode(next(values)))
        made.append(pandas.Series(cells, name=column.name).infer_objects())
    return pandas.concat(made, axis=1)


class MixedTables(NumberTables):
    """CSV, a workbook, Parquet, a data frame or an array."""

    suffixes = (*NumberTables.suffixes, ".xlsx", ".parquet")
    divisible = False
    replicated = True

    def read(self, source: Source, request: Request) -> Signals:
        return self.rows_of(source, *open_table(source, request), request)

    def rows_of(
        self, source: Source, contents: Contents, files: list[Path], request: Request
    ) -> MixedRows:
        frame = frames.without_marker(contents.values, request.formats.missing)
        where = describe(files[0] if files else source)
        limits.check_table(frame.shape, where)
        names = [str(name).strip() for name in frame.columns]
        has_header = bool(contents.facts.get("columns"))
        with blaming(where):
            facts = request.facts or {
                "types": list(
                    map(asdict, _describe(frame, names, list(request.resampling.types or ())))
                ),
                "columns": names if has_header else None,
                "units": contents.facts.get("units", {}),
            }
            _check_units(contents.facts.get("units", {}), facts.get("units", {}))
            places = _places(columns_of(facts), names, has_header and bool(facts["columns"]))
        values = torch.full((len(frame), len(places)), torch.nan)
        strange = []
        for index, (column, place) in enumerate(zip(learned(facts), places, strict=True)):
            strange.append(np.array([], int))
            if place is not None:
                quantities = column.quantities(cells := frame.iloc[:, place])
                if request.facts:
                    _warn_if_far(column, quantities, where)
                values[:, index] = to_tensor(column.encode(quantities), where)
                strange[-1] = np.flatnonzero(np.isnan(quantities) & cells.notna().to_numpy())
                if len(strange[-1]):
                    word = cells.iloc[strange[-1][0]]
                    message = f"{where}: '{word}' is new to column '{column.name}'."
                    warnings.warn(f"{message} It is kept, and not used.", AbpWarning, 1)
        if request.gaps.files:
            blanked = request.gaps.blanked(Example(Path(where).stem, values[None]), where)
            values = values if blanked is None else blanked[0]
        way_back = None if files else source, contents, places, strange, request.formats
        return MixedRows(
            Stack([values]), numbered(len(frame)), facts, files, Shard.dealt(len(frame)), *way_back
        )

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        columns = learned(facts)
        numbers = [
            x for c in columns for x in (c.low, c.high, c.deviation, c.step, c.centre, c.scale)
        ]
        sound = all(c.kind in KINDS and len(c.levels) <= 1000 and c.scale > 0 for c in columns)
        return (
            "columns" in facts
            and len(columns) == shape[0]
            and sound
            and all(map(math.isfinite, numbers))
        )

    def arrange(self, signals: Tensor, facts: Facts) -> Array:
        numeric = [column.numeric for column in columns_of(facts)]
        return sample_frame(signals, facts).loc[:, numeric].to_numpy(np.float32, na_value=np.nan)

    def write(self, sample: Tensor, path: Path, facts: Facts, formats: Formats) -> None:
        formats.write_frame(
            Contents(sample_frame(sample, facts), facts=facts, is_sample=True), path
        )
