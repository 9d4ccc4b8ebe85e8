"""The maps that one data set holds, and that data set again with its gaps filled."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from abpkit.data.stack import chunks
from abpkit.kinds.maps import axes
from abpkit.kinds.maps.alignment import Alignment
from abpkit.kinds.maps.gaps import packing_of
from abpkit.media.arrays import Array
from abpkit.media.formats import READING_ERRORS, Facts
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from xarray import Dataset, Variable

Fills = Callable[[slice], tuple[Array, Array]]  # For some dates: values, and their spread.

BLOCK_VALUES = 2**24
_INHERITED = ("units", "coordinates", "grid_mapping")  # By a variable's standard deviation.
_STORAGE = ("zlib", "complevel", "shuffle", "chunksizes", "chunks")


class Series:
    """Some variables of a data set, whose values may be packed or already decoded."""

    def __init__(
        self,
        dataset: "Dataset",
        wanted: Sequence[str],
        missing: Sequence[float],
        unwritten: Mapping[str, float] | None,
        facts: Facts,
        n_axes: int = 2,
    ) -> None:
        """unwritten: for a file, what it leaves in each variable where nothing was written.

        facts: those of a trained model, to whose grid and units the maps are brought.
        n_axes: besides time. Stations have one.
        """
        self.dataset = dataset
        self.time = axes.time_of(dataset)
        self.names = axes.choose_variables(dataset, self.time, wanted, n_axes)
        own_axes = axes.map_axes(dataset[self.names[0]], self.time)
        self.alignment = Alignment.of(dataset, self.names, own_axes, facts)
        self.axes = self.alignment.axes
        self.shape = (self.time.size, len(self.names), *(dataset.sizes[axis] for axis in self.axes))
        self.days, self.year = axes.days_of(self.time)
        if not np.isfinite(self.days).all():
            raise AbpError(f"some of its '{self.time.name}' is missing. Drop those dates.")
        self.packings = [
            packing_of(dataset[name], missing, unwritten is not None, (unwritten or {}).get(name))
            for name in self.names
        ]

    def _arranged(self, name: str, dates: slice | Array) -> "Variable":
        variable = self.dataset[name].variable.isel(dict.fromkeys(self.time.dims, dates))
        try:
            return variable.compute().transpose(*self.time.dims, *self.axes, ...)
        except READING_ERRORS as error:
            raise AbpError(f"'{name}' is damaged, and cannot be read. Copy it again.") from error

    @property
    def block(self) -> int:
        """How many dates to read or write at once: whole chunks of the file, if they are small."""
        most = max(1, BLOCK_VALUES // math.prod(self.shape[1:]))
        chunks = self.dataset[self.names[0]].encoding.get("preferred_chunks", {})
        stored = math.prod(chunks.get(axis, 1) for axis in self.time.dims)
        return most // stored * stored or most

    def values(self, dates: slice | Array = slice(None)) -> Array:
        """[dates, variables, height, width] as the data set has them, with NaN in the gaps."""
        maps = []
        for index, name in enumerate(self.names):
            unpacked = self.packings[index].unpack(self._arranged(name, dates).values)
            self.packings[index] = self.packings[index].admitting(unpacked)
            maps.append(unpacked.reshape(-1, *self.shape[2:]))
        return np.stack(maps, 1)

    def _filled_block(self, index: int, dates: slice, fills: Fills) -> tuple[Array, Array, Array]:
        """A variable's stored numbers, its flags and its standard deviations."""
        stored = np.array(self._arranged(self.names[index], dates))
        packing = self.packings[index]
        values, spread = (part[:, index].reshape(stored.shape) for part in fills(dates))
        missing = packing.is_gap(stored)
        gaps = missing & ~np.isnan(values) & ~packing.is_code(stored)
        stored[gaps] = packing.pack(values[gaps]).astype(stored.dtype)
        # Zero where the value was observed, and missing where it still is.
        spread = np.where(gaps, spread, np.where(missing, np.float32("nan"), np.float32(0)))
        return stored, gaps.astype(np.int8), spread.astype(np.float32, copy=False)

    def _filled_lazily(self, index: int, fills: Fills) -> list["Variable"]:
        import dask.array

        old = self.dataset[self.names[index]].variable
        arranged = old.isel(dict.fromkeys(self.time.dims, slice(0))).transpose(
            *self.time.dims, *self.axes, ...
        )
        blocks = []
        for dates in chunks(self.shape[0], 1, self.block):
            made = dask.delayed(partial(self._filled_block, index, dates, fills), nout=3)()
            sizes = {**arranged.sizes, **dict.fromkeys(self.time.dims, dates.stop - dates.start)}
            kinds = zip(made, (old.dtype, np.int8, np.float32), strict=True)
            blocks.append(
                [dask.array.from_delayed(x, tuple(sizes.values()), kind) for x, kind in kinds]
            )
        arrays = (dask.array.concatenate(column) for column in zip(*blocks, strict=True))
        return [type(old)(arranged.dims, array).transpose(*old.dims) for array in arrays]

    def filled(self, fills: Fills) -> tuple["Dataset", list[str]]:
        """The data set with its gaps filled, and the names of the dask arrays that it now has."""
        dataset = self.dataset.copy()
        changed = list[str]()
        for index, name in enumerate(self.names):
            old = self.dataset[name].variable
            stored, flags, spread = (x.data for x in self._filled_lazily(index, fills))
            new = {
                name: old.copy(data=stored),
                f"{name}_filled": _flags(old, name, flags),
                f"{name}_sd": _deviations(old, name, spread),
            }
            if taken := [key for key in new if key != name and key in dataset.variables]:
                raise AbpError(f"it already has a variable '{taken[0]}'. Rename or drop that.")
            aids = [*str(old.attrs.get("ancillary_variables", "")).split(), *list(new)[1:]]
            new[name].attrs = {**old.attrs, "ancillary_variables": " ".join(aids)}
            dataset.update(new)
            changed += new
        line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} abpkit filled {', '.join(self.names)}"
        dataset.attrs["history"] = "\n".join(
            filter(None, [str(dataset.attrs.get("history", "")), line])
        )
        return dataset, changed


def _beside(variable: "Variable", values: Array, attributes: dict[str, object]) -> "Variable":
    storage = {key: value for key, value in variable.encoding.items() if key in _STORAGE}
    return type(variable)(variable.dims, values, attributes, storage)


def _flags(variable: "Variable", name: str, gaps: Array) -> "Variable":
    attributes = {key: variable.attrs[key] for key in _INHERITED[1:] if key in variable.attrs}
    attributes |= {"long_name": f"whether {name} was filled", "flag_meanings": "as_given filled"}
    return _beside(variable, gaps, attributes | {"flag_values": np.int8([0, 1])})  # type: ignore[arg-type]


def _deviations(variable: "Variable", name: str, values: Array) -> "Variable":
    attributes = {key: variable.attrs[key] for key in _INHERITED if key in variable.attrs}
    return _beside(variable, values, attributes | {"long_name": f"standard deviation of {name}"})
