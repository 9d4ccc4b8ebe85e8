"""The maps that one data set holds, and that data set again with its gaps filled."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from abpkit.media.arrays import Array
from abpkit.media.grids import axes
from abpkit.media.grids.packing import PACKING_ATTRIBUTES, Packing
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

_INHERITED = ("units", "coordinates", "grid_mapping")  # By a variable's standard deviation.
_STORAGE = ("zlib", "complevel", "shuffle", "chunksizes", "chunks")


class Series:
    """Some variables of a data set, whose values may be packed or already decoded."""

    def __init__(self, dataset: "Dataset", wanted: Sequence[str], missing: float | None) -> None:
        self.dataset, self.time = dataset, axes.time_of(dataset)
        self.names = axes.choose_variables(dataset, self.time, wanted)
        self.axes = axes.map_axes(dataset[self.names[0]], self.time)
        self.shape = (self.time.size, len(self.names), *(dataset.sizes[axis] for axis in self.axes))
        self.days, self.year = axes.days_of(self.time)
        if not np.isfinite(self.days).all():
            raise AbpError(f"some of its '{self.time.name}' is missing. Drop those dates.")
        self.packings = [_packing(dataset[name], missing) for name in self.names]

    @property
    def rises(self) -> bool:
        """Whether the first axis of a map counts up, as latitudes do from the south."""
        places = self.dataset.coords.get(self.axes[0])
        return places is not None and places.dtype.kind in "iuf" and bool(places[-1] > places[0])

    def _arranged(self, name: str) -> "Variable":
        return self.dataset[name].variable.transpose(*self.time.dims, *self.axes, ...)

    def values(self) -> Array:
        """[dates, variables, height, width], with NaN in the gaps."""
        stored = (self._arranged(name).values for name in self.names)
        maps = (packing.unpack(part) for packing, part in zip(self.packings, stored, strict=True))
        return np.stack([part.reshape(-1, *self.shape[2:]) for part in maps], 1)

    def filled(self, values: Array, spread: Array | None) -> tuple["Dataset", list[str]]:
        """The data set with these values in its gaps, and the names of what is new or changed."""
        dataset, changed = self.dataset.copy(), list[str]()
        for index, name in enumerate(self.names):
            old, order = self._arranged(name), self.dataset[name].dims
            stored, packing = np.array(old.values), self.packings[index]
            fills = values[:, index].reshape(stored.shape)
            gaps = packing.is_gap(stored) & ~np.isnan(fills)
            stored[gaps] = packing.pack(fills[gaps]).astype(stored.dtype)
            new = {name: old.copy(data=stored), f"{name}_filled": _flags(old, name, gaps)}
            if spread is not None:
                new[f"{name}_sd"] = _deviations(old, name, spread[:, index], gaps, packing)
            if taken := [key for key in new if key != name and key in dataset.variables]:
                raise AbpError(f"it already has a variable '{taken[0]}'. Rename or drop that.")
            aids = [*str(old.attrs.get("ancillary_variables", "")).split(), *list(new)[1:]]
            new[name].attrs = {**old.attrs, "ancillary_variables": " ".join(aids)}
            dataset.update({key: variable.transpose(*order) for key, variable in new.items()})
            changed += new
        line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} abpkit filled {', '.join(self.names)}"
        dataset.attrs["history"] = "\n".join(
            filter(None, [str(dataset.attrs.get("history", "")), line])
        )
        return dataset, changed


def _packing(variable: "DataArray", missing: float | None) -> Packing:
    """A decoded variable's valid range is still in stored units, and its encoding limits fills."""
    encoding = {
        key: variable.encoding[key] for key in PACKING_ATTRIBUTES if key in variable.encoding
    }
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind not in "iu" or variable.dtype.kind != "f":
        return Packing.of(variable.dtype, variable.attrs, missing)
    packed = Packing.of(stored, {**variable.attrs, **encoding}, None)
    extremes = packed.pack(np.array([-math.inf, math.inf])) + np.sign(packed.scale) * np.array(
        [-0.4, 0.4]
    )
    return Packing.of(
        variable.dtype, {"valid_range": extremes * packed.scale + packed.offset}, missing
    )


def _beside(variable: "Variable", values: Array, attributes: dict[str, object]) -> "Variable":
    storage = {key: value for key, value in variable.encoding.items() if key in _STORAGE}
    return type(variable)(variable.dims, values, attributes, storage)


def _flags(variable: "Variable", name: str, gaps: Array) -> "Variable":
    attributes = {key: variable.attrs[key] for key in _INHERITED[1:] if key in variable.attrs}
    attributes |= {"long_name": f"whether {name} was filled", "flag_meanings": "as_given filled"}
    return _beside(variable, gaps.astype(np.int8), attributes | {"flag_values": np.int8([0, 1])})  # type: ignore[arg-type]


def _deviations(
    variable: "Variable", name: str, spread: Array, gaps: Array, packing: Packing
) -> "Variable":
    """Zero where the value was observed, and missing where it still is."""
    elsewhere = np.where(packing.is_gap(variable.values), np.nan, 0)
    values = np.where(gaps, spread.reshape(gaps.shape), elsewhere).astype(np.float32)
    attributes = {key: variable.attrs[key] for key in _INHERITED if key in variable.attrs}
    return _beside(variable, values, attributes | {"long_name": f"standard deviation of {name}"})
