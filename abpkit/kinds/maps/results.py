"""From a model's results back to the files or the objects of a series."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from abpkit.data.stack import Stack
from abpkit.datasets.series import Fills
from abpkit.kinds.maps.archive import SPREAD_FOLDER, Piece
from abpkit.kinds.maps.layers import Layer
from abpkit.kinds.maps.schema import MapSchema
from abpkit.media.base import Signals
from abpkit.runtime.arrays import Array
from abpkit.runtime.files import replacing

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass
class MapSeries(Signals[MapSchema]):
    """A series of maps, whose result is the files that it came from.

    order: where each date, in time's order, stands among the pieces'. root: DATA's path.
    """

    pieces: list[Piece]
    order: Array
    root: Path | None

    @cached_property
    def _rows(self) -> Tensor:
        """Where each of the pieces' dates stands among the results."""
        return torch.from_numpy(np.argsort(self.order))

    def _fills(self, results: Stack, piece: Piece, first: int, dates: slice) -> tuple[Array, Array]:
        """The fills of some dates from the `first`. A logarithm's spread is of first order."""
        assert self.spread
        rows = self._rows[first:][dates]
        values = self.schema.turned(results[rows], back=True)
        spread = self.spread[rows]
        if any(self.schema.log):
            is_plain = ~torch.tensor(self.schema.log).view(-1, 1, 1)
            values = values.where(is_plain, 10**values)
            spread = spread.where(is_plain, math.log(10) * values * spread)
        self.report((first + (dates.start or 0)) / len(self.order))
        back = piece.series.alignment.from_model
        return back(values.numpy()), back(spread.numpy(), is_spread=True)

    def _each(self, results: Stack) -> Iterator[tuple[Piece, Fills]]:
        first = 0
        for piece in self.pieces:
            yield piece, partial(self._fills, results, piece, first)
            first += len(piece.days)

    def _all_fills(self, results: Stack) -> list[Array]:
        """The values and their spread, as [dates, height, width, channels]."""
        pairs = [fills(slice(len(piece.days))) for piece, fills in self._each(results)]
        return [np.moveaxis(np.concatenate(parts), 1, -1) for parts in zip(*pairs, strict=True)]

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        given = np.concatenate([piece.series.values() for piece in self.pieces])
        given = np.moveaxis(given, 1, -1)
        return np.where(np.isnan(given), self._all_fills(results)[0], given)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array:
        assert self.results
        return self._all_fills(self.results)[1]

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        piece, fills = next(self._each(results))
        return piece.layers[0].as_given(piece.series.filled(fills)[0], piece.series.names)

    def _name(self, layer: Layer) -> Path:
        if self.root is None or layer.file is None:
            return Path("maps.npy" if layer.fills_all else "maps.nc")
        return layer.file.relative_to(self.root.parent if layer.file == self.root else self.root)

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        if not filled:  # The spread comes with the result itself.
            return []
        layers = [(layer, piece) for piece in self.pieces for layer in piece.layers]
        spreads = [x for x, piece in layers if _filled_in(x, piece) and not x.holds_spread]
        return [
            *(folder / self._name(layer) for layer, _ in layers),
            *(folder / SPREAD_FOLDER / self._name(layer) for layer in spreads),
        ]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        for piece, fills in self._each(results):
            is_large = len(piece.days) > piece.series.block
            dataset = piece.series.filled(fills, lazily=is_large)[0]
            for layer in piece.layers:
                self._save_layer(layer, dataset, _filled_in(layer, piece), folder)
            piece.close()
        self.report(1.0)

    def _save_layer(self, layer: Layer, filled: "Dataset", names: list[str], folder: Path) -> None:
        path = folder / self._name(layer)
        if not names:  # Such as a file of quality flags.
            assert layer.file
            with replacing(path) as draft:
                shutil.copyfile(layer.file, draft)
            return
        layer.save(filled, names, path)
        if not layer.holds_spread:
            layer.save_spread(filled, names, folder / SPREAD_FOLDER / self._name(layer))

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        pass


def _filled_in(layer: Layer, piece: Piece) -> list[str]:
    return [name for name in piece.series.names if name in layer.dataset.data_vars]
