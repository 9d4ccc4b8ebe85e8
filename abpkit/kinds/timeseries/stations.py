"""NetCDF and Zarr as (station, time): a row for each time and station, and back."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from abpkit.columns.opening import Opened
from abpkit.columns.ordering.spellings import DAY
from abpkit.columns.rows import MixedRows
from abpkit.data.stack import Stack
from abpkit.datasets import axes, variables
from abpkit.datasets.series import Series
from abpkit.kinds.timeseries.schema import LogRequest
from abpkit.media.formats import Contents, Formats
from abpkit.media.sources import Source, is_xarray
from abpkit.methods.kind import Clues
from abpkit.runtime import limits
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from xarray import Dataset

TIME = "(time)"
STATION = "(station)"


def is_dataset(source: Source | None, formats: Formats) -> bool:
    if isinstance(source, Path):
        return source.exists() and formats.claiming(source, "grids") is not None
    return is_xarray(source) and hasattr(source, "data_vars")


def _opened(source: Source, formats: Formats) -> Contents:
    return formats.read(source, "grids") if isinstance(source, Path) else Contents(source)


def _variables(dataset: "Dataset") -> dict[int, list[str]]:
    """The variables that are measured over time, by how many other axes they have."""
    time = axes.time_of(dataset)
    found: dict[int, list[str]] = {}
    offered = [x for x in variables.over_time(dataset, time) if x != time.name and time.size > 1]
    offered = [x for x in offered if "instance_dimension" not in dataset.variables[x].attrs]
    aids = variables.declared_aids(dataset)
    for name in [name for name in offered if name not in aids] or offered:
        found.setdefault(len(axes.other_axes(dataset[name], time)), []).append(name)
    return found


def holds_stations(clues: Clues) -> bool:
    """Whether DATA is a data set with series over time, and with none of maps."""
    if clues.source is None or not is_dataset(clues.source, clues.formats):
        return False
    try:
        return max(_variables(_opened(clues.source, clues.formats).values), default=2) < 2
    except AbpError:  # The reader of maps says what is wrong.
        return False


@dataclass(frozen=True)
class Stations:
    """A data set's `contents` as they were read, and its values as an `opened` table."""

    contents: Contents
    series: Series
    opened: Opened

    @classmethod
    def read(cls, source: Source, request: LogRequest) -> Self:
        import pandas

        contents = _opened(source, request.formats)
        dataset = contents.values
        found = _variables(dataset)
        usual = found.get(1) or found.get(0) or []
        names = list((request.schema or request.options).variables or usual)
        if not names:
            raise AbpError(f"it has no variable over time and stations. {axes.inventory(dataset)}")
        for name in names:
            if name not in (offered := found.get(1, []) + found.get(0, [])):
                raise unknown_name("--variable", name, offered)
        n_axes = int(names[0] in found.get(1, []))
        unwritten = contents.facts.get("unwritten", {}) if isinstance(source, Path) else None
        series = Series(dataset, names, request.formats.missing, unwritten, None, n_axes)
        n_stations = math.prod(series.shape[2:])
        limits.check_table((series.shape[0] * n_stations, len(names)), "it")
        values = series.values().reshape(series.shape[0], len(names), n_stations)
        frame = pandas.DataFrame(values.swapaxes(1, 2).reshape(-1, len(names)), columns=names)
        times, year = axes.days_of(series.time)
        if year:
            times = _as_stamps(DAY * times)
        frame[TIME] = times.repeat(n_stations)
        labels = dataset[series.axes[0]].values.astype(str) if n_axes else np.array([""])
        labels = labels if len(set(labels.flat)) == n_stations else np.arange(n_stations)
        labels = np.tile(labels, series.shape[0])
        ragged = None if n_axes else _ragged_stations(dataset, series.time.dims)
        frame[STATION] = pandas.Categorical(labels if ragged is None else ragged)
        units = {name: str(dataset[name].attrs.get("units", "")) for name in names}
        facts = {"columns": True, "units": {name: unit for name, unit in units.items() if unit}}
        table = Contents(frame, facts=facts | {"year": DAY * (year or axes.SOLAR_YEAR)})
        files = [source] if isinstance(source, Path) else []
        return cls(contents, series, Opened(table, frame, files, False, ()))


def _as_stamps(seconds: Array) -> Array:
    """Times to the second, unless they are closer together than a minute."""
    waits = np.diff(np.unique(seconds))
    if len(waits) and np.median(waits) < 60:
        return (1e6 * seconds).round().astype("datetime64[us]")
    return seconds.round().astype("datetime64[s]")


def _ragged_stations(dataset: "Dataset", time_axes: tuple[Hashable, ...]) -> Array | None:
    """The station of each observation, in either of CF's ragged arrays."""
    for variable in dataset.variables.values():
        if variable.attrs.get("sample_dimension") in time_axes:
            stations = np.repeat(np.arange(variable.size), variable.values.astype(int).clip(0))
            if len(stations) != dataset.sizes[variable.attrs["sample_dimension"]]:
                raise AbpError("its stations' counts do not add up to its rows. Correct them.")
            return stations
        if "instance_dimension" in variable.attrs and variable.dims == time_axes:
            return np.asarray(variable.values)
    return None


@dataclass
class StationRows(MixedRows):
    stations: Stations

    def _as_series(self, frame: Any) -> Array:
        series = self.stations.series
        values = frame[series.names].to_numpy(np.float32)
        by_station = values.reshape(series.shape[0], -1, len(series.names))
        return np.asarray(by_station.swapaxes(1, 2).reshape(series.shape))

    def _dataset(self, results: Stack, observed: Stack | None) -> tuple["Dataset", list[str]]:
        assert self.spread
        values = self._as_series(self._filled(results, observed))
        spread = self._as_series(self._spreads(self.spread))
        return self.stations.series.filled(lambda dates: (values[dates], spread[dates]))

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        return np.moveaxis(self._as_series(self._filled(results, observed)), 1, -1)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array:
        return np.moveaxis(self._as_series(self._spreads(spread)), 1, -1)

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        return self._dataset(results, observed)[0].load(scheduler="synchronous")

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        """The spread is in the result itself."""
        return [folder / (self.files[0].name if self.files else "stations.nc")] * filled

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        dataset, changed = self._dataset(results, observed)
        original = self.stations.contents
        copy = replace(original, values=dataset, facts={"changed": changed})
        like = self.files[0] if self.files else None
        self.formats.write(
            copy, self.paths(folder, True)[0], "grids", like, original if like else None
        )

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        pass
