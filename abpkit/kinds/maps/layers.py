"""One file of a series, or one object in memory, seen as a data set; and the way back."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.datasets import axes
from abpkit.datasets.packing import Packing
from abpkit.kinds.maps.dating import days_in
from abpkit.media.formats import Contents, Formats
from abpkit.media.sources import Source, describe, is_xarray
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, blaming

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

WIDEST_EXTENT = 2.0  # That of all files, over the smallest one's.

log = logging.getLogger("abpkit")


@dataclass
class Layer:
    """A data set of xarray's. file: None for one in memory."""

    file: Path | None
    formats: Formats
    dataset: "Dataset"
    contents: Contents

    fills_all = False  # Whether its measured fields are filled together without being named.
    holds_spread = True

    @cached_property
    def time(self) -> "DataArray":
        return axes.time_of(self.dataset)

    @property
    def projection(self) -> tuple[str, list[float]] | None:
        """A raster's, with its rotation. Its coordinates tell the rest of its place."""
        place = self.contents.facts.get("place")
        return (place["crs"], place["transform"][1:4:2]) if place else None

    def name_bands(self, label: str) -> None:
        """After the file, where each of a date's has other variables, and does not name them."""

    @property
    def unwritten(self) -> dict[str, float] | None:
        return self.contents.facts.get("unwritten", {}) if self.file else None

    def as_given(self, filled: "Dataset", names: Sequence[str]) -> Any:
        """The layer as it was given, with the variables that `filled` has under those `names`."""
        if self.dataset[names[0]].chunks is None:  # What came lazy goes back lazy.
            for name in _with_aids(names):
                filled[name].variable.load(scheduler="synchronous")
        return filled

    def save(self, filled: "Dataset", names: Sequence[str], path: Path) -> None:
        changed = _with_aids(names)
        own = filled.drop_vars(filled.variables.keys() - {*self.dataset.variables, *changed})
        own.attrs = self.dataset.attrs | {"history": axes.history_with(self.dataset, names)}
        copy = replace(self.contents, values=own, facts={"changed": changed})
        self.formats.write(copy, path, "grids", self.file, self.contents if self.file else None)

    def save_spread(self, filled: "Dataset", names: Sequence[str], path: Path) -> None:
        """Only for a layer that cannot hold it."""
        raise NotImplementedError


def _with_aids(names: Sequence[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_filled", "_sd")]


class Cube(Layer):
    """An array of [dates, height, width], with any variables last."""

    fills_all = True

    def _array(self) -> Contents:
        return self.contents

    def _stacked(self, filled: "Dataset", names: Sequence[str], suffix: str) -> Array:
        """One of the results of each variable, and zeros for any that was not filled."""
        results = {name: axes.loaded(filled.variables[name + suffix]).values for name in names}
        blank = np.zeros_like(results[names[0]])
        return np.stack([results.get(str(name), blank) for name in self.dataset.data_vars], -1)

    def _as_stored(self, maps: Array, like: Array) -> Array:
        return maps.reshape(like.shape)

    def _filled(self, filled: "Dataset", names: Sequence[str]) -> Contents:
        given = self._array()
        values = np.array(given.values)
        is_new = self._as_stored(self._stacked(filled, names, "_filled"), values) > 0
        fills = self._as_stored(self._stacked(filled, names, ""), values)[is_new]
        no_data = given.facts.get("no_data")
        marker = {} if no_data is None else {"_FillValue": no_data}
        values[is_new] = Packing.of(values.dtype, marker, self.formats.missing.numbers).pack(fills)
        left = np.ma.getmaskarray(given.array) & ~is_new
        return replace(given, values=values, missing=left if left.any() else None)

    def as_given(self, filled: "Dataset", names: Sequence[str]) -> Any:
        return self._filled(filled, names).values

    def save(self, filled: "Dataset", names: Sequence[str], path: Path) -> None:
        self.formats.write(self._filled(filled, names), path, "grids", self.file)


@dataclass
class Raster(Cube):
    """One of several files, whose bands are variables, or dates if their descriptions say so."""

    window: tuple[slice, slice] = (slice(None), slice(None))  # Its own part of the series' maps.

    holds_spread = False

    def widen(self, top: int, left: int, height: int, width: int) -> None:
        """Make it part of larger maps, which begin so many pixels above it and to its left."""
        sizes = self.dataset.sizes
        self.window = slice(top, top + sizes["y"]), slice(left, left + sizes["x"])
        margins = {"y": (top, height - top - sizes["y"]), "x": (left, width - left - sizes["x"])}
        padded = self.dataset.pad(margins, keep_attrs=True)
        across, _, _, _, down, _ = self.contents.facts["place"]["transform"]
        for axis, step, first in (("y", down, top), ("x", across, left)):
            own = self.dataset[axis]
            places = float(own[0]) + step * (np.arange(padded.sizes[axis]) - first)
            padded = padded.assign_coords({axis: (axis, places, own.attrs)})
        self.dataset = padded

    def _array(self) -> Contents:
        assert self.file
        return self.formats.read(self.file, "grids")

    def name_bands(self, label: str) -> None:
        names = list(self.dataset.data_vars)
        labels = [label] if len(names) == 1 else [f"{label}_{name}" for name in names]
        self.dataset = self.dataset.rename_vars(dict(zip(names, labels, strict=True)))

    def _as_stored(self, maps: Array, like: Array) -> Array:
        maps = maps[..., *self.window, :]
        is_planar = maps.ndim == 3 and like.shape == (maps.shape[-1], *maps.shape[:-1])
        return np.moveaxis(maps, -1, 0) if is_planar else maps.reshape(like.shape)

    def save_spread(self, filled: "Dataset", names: Sequence[str], path: Path) -> None:
        spread = self._stacked(filled, names, "_sd")
        bands = self._as_stored(spread, self.contents.values)
        facts = {"place": self.contents.facts.get("place"), "no_data": math.nan}
        self.formats.write(Contents(bands, facts=facts), path, "grids", self.file)


def _floats(array: Array) -> Array:
    """The values with NaN in the gaps, in a type that is wide enough for all of them."""
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)


def _coordinates(contents: Contents, height: int, width: int) -> dict[str, Any]:
    """The coordinates of a raster that is not rotated, and the dates that describe its bands."""
    coordinates: dict[str, Any] = {}
    place = contents.facts.get("place")
    if place and not (place["transform"][1] or place["transform"][3]):
        across, _, left, _, down, top = place["transform"]
        units = ("degrees_north", "degrees_east") if place["is_geographic"] else ("", "")
        coordinates["y"] = "y", top + down * (np.arange(height) + 0.5), {"units": units[0]}
        coordinates["x"] = "x", left + across * (np.arange(width) + 0.5), {"units": units[1]}
    descriptions = [band["name"] for band in contents.facts.get("bands", ())]
    days = days_in(descriptions) if len(descriptions) > 1 else None
    if days and len(set(days)) == len(days):
        coordinates["time"] = "time", days, {"units": axes.EPOCH}
    return coordinates


def _cube(contents: Contents) -> "Dataset":
    import xarray

    shape = contents.values.shape
    if len(shape) not in (3, 4):
        raise AbpError(f"shape {shape} is not a series of maps. Give [dates, height, width].")
    channels = np.moveaxis(_floats(contents.array).reshape(*shape[:3], -1), -1, 0)
    variables = {f"v{n}": (("time", "y", "x"), maps) for n, maps in enumerate(channels)}
    coordinates = _coordinates(contents, *shape[1:3])
    if len(coordinates.get("time", [(), ()])[1]) != shape[0]:
        coordinates.pop("time", None)
    return xarray.Dataset(variables, coordinates)


def _bands(contents: Contents) -> Array:
    """The values of a raster, as [bands, height, width]."""
    array = _floats(contents.array)
    if array.ndim == 4 and len(array) == 1:
        return np.moveaxis(array[0], -1, 0)
    if array.ndim not in (2, 3):
        raise AbpError(f"shape {array.shape} is not that of one date's maps. Move it elsewhere.")
    return array.reshape(-1, *array.shape[-2:])


@lru_cache(maxsize=1)
def _read_bands(file: Path, formats: Formats) -> Array:
    return _bands(formats.read(file, "grids"))


def _raster(file: Path, formats: Formats, contents: Contents) -> "Dataset":
    """A raster's layer. It is read again when it is needed, so a folder is never in memory."""
    import dask.array
    import xarray

    maps = _bands(contents)
    later = dask.delayed(partial(_read_bands, file, formats))()
    stored = dask.array.from_delayed(later, maps.shape, maps.dtype)
    coordinates = _coordinates(contents, *maps.shape[1:])
    described = contents.facts.get("bands") or [{"name": ""}] * len(maps)
    names = [band["name"] for band in described]
    if not all(names) or len(set(names)) < len(names):
        names = [f"band{number + 1}" for number in range(len(maps))]
    attributes = [
        {key: band[key] for key in ("units", "scale_factor", "add_offset") if key in band}
        | {"no_data": contents.facts.get("no_data")}
        for band in described
    ]
    variables: dict[str, Any] = {"band1": (("time", "y", "x"), stored, attributes[0])}
    if "time" not in coordinates:
        variables = {name: (("y", "x"), stored[n], attributes[n]) for n, name in enumerate(names)}
    return xarray.Dataset(variables, coordinates, contents.facts.get("tags"))


def share_one_extent(layers: list[Layer]) -> None:
    """Widen rasters on one lattice to the extent of them all, if they mostly overlap."""
    rasters = [x for x in layers if isinstance(x, Raster) and "x" in x.dataset.coords]
    if len(rasters) < max(len(layers), 2):
        return
    across, _, lefts, _, down, tops = np.transpose(
        [x.contents.facts["place"]["transform"] for x in rasters]
    )
    corners = np.column_stack([(tops - tops[0]) / down[0], (lefts - lefts[0]) / across[0]])
    sizes = np.array([[x.dataset.sizes[axis] for axis in "yx"] for x in rasters])
    is_alike = np.allclose(across, across[0], atol=0) and np.allclose(down, down[0], atol=0)
    if not (is_alike and np.allclose(corners, corners.round(), rtol=0, atol=0.01)):
        return
    corners = (corners - corners.min(0)).round().astype(int)
    extent = (corners + sizes).max(0)
    if (sizes != extent).any() and extent.prod() <= WIDEST_EXTENT * sizes.prod(1).min():
        log.info("The files' extents differ by whole pixels. Each result keeps its own.")
        for raster, corner in zip(rasters, corners.tolist(), strict=True):
            raster.widen(*corner, *extent.tolist())


def open_layer(source: Source, formats: Formats, is_alone: bool) -> Layer:
    """Open one file or array. If it `is_alone`, an array's first axis is the time."""
    file = source if isinstance(source, Path) else None
    if file and not is_alone and not any(formats.claiming(file, x) for x in ("grids", "arrays")):
        raise AbpError(
            f"{file}: it is damaged, or is not a map like the others. Copy it again, or move it."
        )
    contents = formats.read(file, "grids") if file else Contents(source)
    values = contents.values
    with blaming(describe(source)):
        if is_xarray(values):
            is_one = not hasattr(values, "data_vars")
            dataset = values.to_dataset(name=values.name or "values") if is_one else values
            return Layer(file, formats, dataset, contents)
        if file is None or is_alone:
            return Cube(file, formats, _cube(contents), contents)
        outline = Contents(np.broadcast_to(0, values.shape), facts=contents.facts)
        return Raster(file, formats, _raster(file, formats, contents), outline)
