"""The maps that one data set holds, and that data set again with its gaps filled."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.core.tensors import chunks
from abpkit.datasets import axes
from abpkit.datasets.alignment import Alignment, Reference
from abpkit.datasets.gaps import packing_of
from abpkit.datasets.quality import Mask
from abpkit.media.formats import READING_ERRORS
from abpkit.media.markers import Markers
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from xarray import Dataset, Variable

Fills = Callable[[slice], tuple[Array, Array]]  # For some dates: values, and their spread.

BLOCK_VALUES = 2**24
_INHERITED = ("units", "coordinates", "grid_mapping")  # By a variable's standard deviation.
_STORAGE = ("zlib", "complevel", "shuffle", "chunksizes", "chunks")


class Series:
    """Some variables of a data set, whose values may be packed or already decoded.

    variables, levels, units: those of each channel.
    """

    def __init__(
        self,
        dataset: "Dataset",
        names: Sequence[str],
        missing: Markers,
        unwritten: Mapping[str, float] | None,
        reference: Reference | None,
        n_axes: int = 2,
        masks: Sequence[Mask] = (),
    ) -> None:
        """Take some variables of a data set.

        unwritten: for a file, what it leaves in each variable where nothing was written.
        reference: a trained model's grid and units, to which the maps are brought.
        n_axes: those of a map. Stations have one. Each level on any others is a channel.
        """
        self.dataset = dataset
        self.names = list(names)
        self.masks = masks
        self.time = axes.time_of(dataset)
        offered = [axes.other_axes(dataset[name], self.time) for name in names]
        own_axes = axes.map_axes(dataset, offered[0], n_axes)
        self._check(own_axes, offered)
        self.level_axes = [[axis for axis in own if axis not in own_axes] for own in offered]
        labels = [_level_labels(dataset, own) for own in self.level_axes]
        self.levels = [label for own in labels for label in own]
        self.variables = [name for name, own in zip(names, labels, strict=True) for _ in own]
        self.units = [str(dataset.variables[x].attrs.get("units", "")) for x in self.variables]
        self.alignment = Alignment.of(dataset, self.variables, own_axes, reference)
        self.axes = self.alignment.axes
        sides = (dataset.sizes[axis] for axis in self.axes)
        self.shape = (self.time.size, len(self.variables), *sides)
        self.packings = [
            packing_of(dataset[x], missing.numbers, unwritten is not None, (unwritten or {}).get(x))
            for x in self.names
        ]
        self.packings = [replace(own, ranges=missing.ranges) for own in self.packings]

    def _check(self, map_axes: list[Hashable], offered: list[list[Hashable]]) -> None:
        if not all(set(map_axes) <= set(own) for own in offered):
            raise AbpError(f"{' and '.join(self.names)} lie on different grids. Fill each alone.")
        for name, own in zip(self.names, offered, strict=True):
            if "flag_masks" in self.dataset.variables[name].attrs:
                raise AbpError(
                    f"'{name}' holds bits of flags, which cannot be filled. Choose another."
                )
            for mask in self.masks:
                if mask.layer == name:
                    raise AbpError(f"--mask-by: '{name}' is itself being filled. Name another.")
                if not set(axes.other_axes(self.dataset[mask.layer], self.time)) <= set(own):
                    raise AbpError(
                        f"--mask-by: '{mask.layer}' has an axis that '{name}' lacks. Name another."
                    )

    def _order(self, index: int) -> list[Any]:
        return [*self.time.dims, *self.level_axes[index], *self.axes, ...]

    def _read(self, name: str, dates: slice | Array) -> "Variable":
        variable = self.dataset.variables[name]
        some = variable.isel(dict.fromkeys(self.time.dims, dates), missing_dims="ignore")
        try:
            return axes.loaded(some)
        except READING_ERRORS as error:
            raise AbpError(f"'{name}' is damaged, and cannot be read. Copy it again.") from error

    def _stored(self, index: int, dates: slice | Array) -> tuple[Array, Array]:
        """A variable's stored numbers, and where a quality layer calls them bad."""
        variable = self._read(self.names[index], dates).transpose(*self._order(index))
        is_bad = np.zeros(variable.shape, bool)
        for mask in self.masks:
            quality = self._read(mask.layer, dates)
            quality = quality.squeeze([axis for axis in quality.dims if axis not in variable.dims])
            stored = quality.set_dims(variable.sizes).values
            if (no_data := quality.attrs.get("no_data")) is not None:
                stored = np.nan_to_num(stored, nan=no_data)
            is_bad |= mask.is_bad(stored)
        return variable.values, is_bad

    @property
    def block(self) -> int:
        """How many dates to read or write at once: whole chunks of the file, if they are small."""
        most = max(1, BLOCK_VALUES // math.prod(self.shape[1:]))
        chunks = self.dataset.variables[self.names[0]].encoding.get("preferred_chunks", {})
        stored = math.prod(chunks.get(axis, 1) for axis in self.time.dims)
        return most // stored * stored or most

    def values(self, dates: slice | Array = slice(None)) -> Array:
        """The [dates, channels, height, width] values as the data set has them, NaN in the gaps."""
        maps = []
        for index, name in enumerate(self.names):
            stored, is_bad = self._stored(index, dates)
            unpacked = self.packings[index].unpack(stored)
            self.packings[index] = self.packings[index].admitting(unpacked)
            unpacked[is_bad] = np.nan
            maps.append(unpacked.reshape(-1, self.variables.count(name), *self.shape[2:]))
        return np.concatenate(maps, 1)

    def _filled_block(self, index: int, dates: slice, fills: Fills) -> tuple[Array, Array, Array]:
        """A variable's stored numbers, its flags and its standard deviations."""
        stored, is_bad = self._stored(index, dates)
        stored = stored.copy()
        name = self.names[index]
        first = self.variables.index(name)
        channels = slice(first, first + self.variables.count(name))
        packing = self.packings[index]
        values, spread = (part[:, channels].reshape(stored.shape) for part in fills(dates))
        missing = packing.is_gap(stored) | is_bad
        gaps = missing & ~np.isnan(values) & ~packing.is_code(stored)
        stored[gaps] = packing.pack(values[gaps]).astype(stored.dtype)
        # Zero where the value was observed, and missing where it still is.
        spread = np.where(gaps, spread, np.where(missing, np.float32("nan"), np.float32(0)))
        return stored, gaps.astype(np.int8), spread.astype(np.float32, copy=False)

    def _filled_lazily(self, index: int, fills: Fills, sizes: dict[Any, int]) -> list[Any]:
        """`_filled_block` of all dates, as dask arrays. sizes: those of the variable's axes."""
        import dask.array

        dtypes = self.dataset.variables[self.names[index]].dtype, np.int8, np.float32
        blocks = []
        for dates in chunks(self.shape[0], 1, self.block):
            made = dask.delayed(partial(self._filled_block, index, dates, fills), nout=3)()
            own = sizes | dict.fromkeys(self.time.dims, dates.stop - dates.start)
            pairs = zip(made, dtypes, strict=True)
            blocks.append([dask.array.from_delayed(x, tuple(own.values()), y) for x, y in pairs])
        return [dask.array.concatenate(column) for column in zip(*blocks, strict=True)]

    def _filled_variable(self, index: int, fills: Fills, lazily: bool) -> list[Any]:
        """`_filled_block` of all dates, with the axes in the variable's own order."""
        old = self.dataset.variables[self.names[index]]
        leading = self._order(index)[:-1]
        order = [*leading, *(axis for axis in old.dims if axis not in leading)]
        if lazily:
            arrays = self._filled_lazily(index, fills, {axis: old.sizes[axis] for axis in order})
        else:
            arrays = list(self._filled_block(index, slice(self.shape[0]), fills))
        return [array.transpose([order.index(axis) for axis in old.dims]) for array in arrays]

    def filled(self, fills: Fills, lazily: bool = True) -> tuple["Dataset", list[str]]:
        """The data set with its gaps filled, and the names of the variables that changed."""
        dataset = self.dataset.copy()
        changed = list[str]()
        for index, name in enumerate(self.names):
            old = self.dataset.variables[name]
            stored, flags, spread = self._filled_variable(index, fills, lazily)
            new = {
                name: old.copy(data=stored),
                f"{name}_filled": _flags(old, name, flags),
                f"{name}_sd": _deviations(old, name, spread),
            }
            if taken := [key for key in new if key != name and key in dataset.variables]:
                raise AbpError(f"it already has a variable '{taken[0]}'. Rename or drop that.")
            aids = str(old.attrs.get("ancillary_variables", "")).split()
            aids += [key.rpartition("/")[2] for key in new if key != name]
            new[name].attrs = {**old.attrs, "ancillary_variables": " ".join(aids)}
            dataset.update(new)
            changed += new
        dataset.attrs["history"] = axes.history_with(self.dataset, self.names)
        return dataset, changed


def _level_labels(dataset: "Dataset", level_axes: list[Hashable]) -> list[str]:
    """Such as "depth 10", for each of a variable's levels. One that has none has one label, ""."""
    each = [[f"{axis} {_spelled(x)}" for x in dataset[axis].values] for axis in level_axes]
    return [", ".join(parts) for parts in itertools.product(*each)]


def _spelled(level: Any) -> str:
    return f"{level:g}" if isinstance(level, np.number) else str(level)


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
