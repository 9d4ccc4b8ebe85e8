"""From a model's results back to the table that it was given, or to a new one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns import frames
from abpkit.columns.recoding import Quantities, Recoding
from abpkit.columns.schema import TableSchema
from abpkit.data.stack import Stack
from abpkit.media.arrays import Array, cast
from abpkit.media.base import Signals, is_frame
from abpkit.media.formats import Contents, Formats

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class MixedRows(Signals[TableSchema]):
    """The rows of one table, whose result is that table again.

    given: DATA, if it is an object. places: each of the model's columns' among DATA's, if there.
    known: the quantities of the columns that rules name.
    strange: for each column, the rows that hold something which the model does not know.
    """

    given: Any
    contents: Contents
    places: list[int | None]
    known: Quantities
    strange: dict[int, Array]
    formats: Formats

    @property
    def recoding(self) -> Recoding:
        return self.schema.recoding

    def _gaps(self, observed: Stack | None) -> dict[int, Array]:
        """For each column that the model or its rules can fill."""
        shape = len(self.values), len(self.recoding.sources)
        seen = np.broadcast_to(False if observed is None else observed[:].numpy(), shape)
        gaps = {place: np.isnan(known) for place, known in self.known.items()}
        for channel, (_, places) in enumerate(self.recoding.sources):
            if len(places) == 1:
                gaps[places[0]] = ~seen[:, channel]
        for place, rows in self.strange.items():
            gaps[place][rows] = False
        return gaps

    def _fills(self, results: Stack, observed: Stack | None) -> Iterator[tuple[int, Array, Any]]:
        """For each column: its place in DATA, the gaps that are filled, and their new cells."""
        gaps = self._gaps(observed)
        recoding = self.recoding
        for index, quantities in recoding.decode(results[:].numpy(), self.known, gaps):
            is_new = gaps[index] & ~np.isnan(quantities)
            if (place := self.places[index]) is not None and is_new.any():
                yield place, is_new, recoding.columns[index].cells(quantities[is_new])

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
        """The spreads in each column's units. A word's is the root of the share that differ."""
        frame = self.contents.values
        values = spread[:].numpy()
        gaps = {place: np.isnan(known) for place, known in self.known.items()}
        cells = self.recoding.cells(np.zeros_like(values), self.known, gaps)
        self.recoding.rules.deduce(cells)
        table = np.zeros(frame.shape)
        for index, own in self.recoding.spreads(values):
            is_deduced = gaps[index] & ~cells.is_open[index] if index in gaps else False
            if (place := self.places[index]) is not None:
                table[:, place] = np.where(is_deduced, 0, own)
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
