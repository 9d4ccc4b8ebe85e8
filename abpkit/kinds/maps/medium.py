"""A series of maps: each date is an example, and each variable a channel."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack, chunks
from abpkit.kinds.maps import limits
from abpkit.kinds.maps.alignment import grid_of, rises
from abpkit.kinds.maps.axes import inventory
from abpkit.kinds.maps.census import Census
from abpkit.kinds.maps.series import Series
from abpkit.media import plots, sheets
from abpkit.media.arrays import Array
from abpkit.media.base import Medium, Request, Signals, Source, describe, is_xarray, numbered
from abpkit.media.folders import find_files
from abpkit.media.formats import Contents, Facts, Formats
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.shard import Shard

SKEWED = 2.0  # Positive data with more skewness than this is modelled by its logarithm.
log = logging.getLogger("abpkit")


@dataclass
class MapSeries(Signals):
    """pieces: one for each file. order: where each date, in time's order, stands among theirs."""

    pieces: list[tuple[Contents, Series]]
    order: Array
    formats: Formats
    root: Path | None

    def _in_units(self, values: Tensor) -> Tensor:
        return values.where(~torch.tensor(self.facts["log"]).view(-1, 1, 1), 10**values)

    def _fills(
        self, results: Stack, series: Series, first: int, dates: slice
    ) -> tuple[Array, Array]:
        """For some dates of the inputs from the `first`. A logarithm's spread is of first order."""
        assert self.spread
        rows = torch.from_numpy(np.argsort(self.order)[first:][dates])
        values = self._in_units(results[rows])
        logged = torch.tensor(self.facts["log"])
        slope = (math.log(10) * values).where(logged.view(-1, 1, 1), 1)
        self.report((first + (dates.start or 0)) / len(self.order))
        back = series.alignment.from_model
        return back(values.numpy()), back((self.spread[rows] * slope).numpy(), is_spread=True)

    def _filled(self, results: Stack) -> Iterator[Contents]:
        first = 0
        for contents, series in self.pieces:
            dataset, changed = series.filled(partial(self._fills, results, series, first))
            first += series.shape[0]
            if isinstance(contents.values, np.ndarray):
                maps = np.stack([dataset[name].values for name in series.names], -1)
                flags = np.stack([dataset[f"{name}_filled"].values for name in series.names], -1)
                is_new = flags.reshape(contents.values.shape) > 0
                values = np.where(is_new, maps.reshape(is_new.shape), np.asarray(contents.values))
                left = np.ma.getmaskarray(contents.array) & ~is_new
                yield replace(contents, values=values, missing=left if left.any() else None)
            else:
                yield replace(contents, values=dataset, facts={"changed": changed})

    def _all_fills(self, results: Stack) -> Iterator[tuple[Array, Array]]:
        first = 0
        for _, series in self.pieces:
            yield self._fills(results, series, first, slice(series.shape[0]))
            first += series.shape[0]

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        given = np.concatenate([series.values() for _, series in self.pieces])
        values = np.concatenate([values for values, _ in self._all_fills(results)])
        return np.moveaxis(np.where(np.isnan(given), values, given), 1, -1)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array:
        assert self.results
        return np.moveaxis(
            np.concatenate([spread for _, spread in self._all_fills(self.results)]), 1, -1
        )

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        filled = next(self._filled(results))
        series = self.pieces[0][1]
        if series.dataset[series.names[0]].chunks is None:  # What came lazy goes back lazy.
            for name in filled.facts.get("changed", ()):
                filled.values[name].variable.load(scheduler="synchronous")
        return filled.values

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        if not filled:  # The spread is in the result itself.
            return []
        if self.root is None:
            return [folder / ("maps.nc" if is_xarray(self.pieces[0][0].values) else "maps.npy")]
        base = self.root.parent if self.files == [self.root] else self.root
        return [folder / file.relative_to(base) for file in self.files]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        for index, (path, copy) in enumerate(
            zip(self.paths(folder, True), self._filled(results), strict=True)
        ):
            like = self.files[index] if self.files else None
            original = self.pieces[index][0] if like and "changed" in copy.facts else None
            self.formats.write(copy, path, "grids", like, original)
            self.report((index + 1) / len(self.pieces))

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        pass


def _dataset(contents: Contents) -> Any:
    import xarray

    values = contents.values
    if isinstance(values, xarray.DataArray):
        return values.to_dataset(name=values.name or "values")
    if not isinstance(values, np.ndarray):
        return values
    if values.ndim not in (3, 4):
        raise AbpError(
            f"shape {values.shape} is not a series of maps. Give [dates, height, width]."
        )
    array = contents.array.reshape(*values.shape[:3], -1)
    marker = (
        np.nan
        if array.dtype.kind == "f"
        else int(np.iinfo(array.dtype).min or np.iinfo(array.dtype).max)
    )
    attributes = {"_FillValue": marker} if np.ma.is_masked(array) else {}
    channels = np.moveaxis(np.ma.filled(array, marker), -1, 0)
    return xarray.Dataset(
        {f"v{n}": (("time", "y", "x"), x, attributes) for n, x in enumerate(channels)}
    )


class Grids(Medium):
    """NetCDF, Zarr, a folder with a file for each date, xarray's objects, or an array."""

    noun = "map"
    axes = 2
    suffixes = (".nc",)
    ordered = labelled = replicated = True

    def read(self, source: Source, request: Request) -> Signals:
        formats = request.formats
        files = [source] if isinstance(source, Path) else []
        if isinstance(source, Path) and source.is_dir() and not formats.claiming(source, "grids"):
            files = find_files(source, "grids", formats)
        elif isinstance(source, Path) and not source.exists():
            raise AbpError(f"{source}: there is no such file or folder. Check the path.")
        pieces = self._open(source, files, request)
        where = describe(source)
        first = pieces[0][1]
        days = np.concatenate([series.days for _, series in pieces])
        limits.check_series((len(days), *first.shape[1:]), where)
        if request.shape and first.shape[1:] != request.shape:
            raise AbpError(f"{where}: its maps are not the model's size. Give the same grid.")
        order = np.argsort(days, kind="stable")
        values = Stack(_in_order([series for _, series in pieces], order, request, where))
        census = Census.of(values)
        with blaming(where):
            facts = request.facts or self._facts(census, days[order], first, request)
            values = _logged(values, facts, census)
        dates = torch.from_numpy(days[order]).float()
        way_back = pieces, order, formats, source if isinstance(source, Path) else None
        names = numbered(len(days))
        shard = Shard.dealt(len(days))
        return MapSeries(
            values, names, facts, files, shard, *way_back, dates=dates, missing=census.missing
        )

    def _open(
        self, source: Source, files: list[Path], request: Request
    ) -> list[tuple[Contents, Series]]:
        wanted = request.facts.get("variables") or request.resampling.variables or ()
        pieces = []
        places: list[Path | None] = [*files] or [None]
        for file in places:
            contents = Contents(source) if file is None else request.formats.read(file, "grids")
            with blaming(file or "DATA"):
                dataset = _dataset(contents)
                names = list(dataset) if isinstance(contents.values, np.ndarray) else wanted
                is_raw = file is not None and not isinstance(contents.values, np.ndarray)
                unwritten = contents.facts.get("unwritten", {}) if is_raw else None
                series = Series(
                    dataset, names, request.formats.missing.numbers, unwritten, request.facts
                )
                pieces.append((contents, series))
                wanted = series.names
                if series.shape[1:] != pieces[0][1].shape[1:]:
                    raise AbpError(f"its grid is not that of {files[0]}. Move it elsewhere.")
                if taken := {f"{x}_{y}" for x in wanted for y in ("sd", "filled")} & set(dataset):
                    raise AbpError(
                        f"it already has '{min(taken)}', as if filled before. Drop that."
                    )
        return pieces

    def _facts(self, census: Census, days: Array, series: Series, request: Request) -> Facts:
        names = series.names
        contents = inventory(series.dataset)
        if census.clear_dates < 3 or not census.counts.all():
            raise AbpError(f"{', '.join(names)} has values on fewer than 3 dates. {contents}")
        if not census.missing and not request.gaps.simulated:
            raise AbpError(f"nothing is missing from {', '.join(names)}, land aside. {contents}")
        chosen = request.resampling.log
        skewed_ones = (census.skewness > SKEWED) & (census.not_positive == 0)
        logged = skewed_ones.tolist() if chosen is None else [chosen] * len(names)
        if chosen is None and any(logged):
            skewed = ", ".join(name for name, flag in zip(names, logged, strict=True) if flag)
            log.info(
                f"{skewed} is positive and skewed, so its log10 is modelled, and scored (--log)."
            )
        units = [str(series.dataset[name].attrs.get("units", "")) for name in names]
        year = series.year if series.year and days[-1] - days[0] > 0.8 * series.year else None
        return {
            "variables": names,
            "units": units,
            "log": logged,
            "year": year,
            "rises": rises(series.dataset, series.axes[0]),
            "grid": grid_of(series.dataset, series.axes),
        }

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        lists = [facts[key] for key in ("variables", "units", "log")]
        fits = all(isinstance(items, list) and len(items) == shape[0] for items in lists)
        fits = fits and all(len(axis) == 2 for axis in facts.get("grid", ()))
        return fits and 0 < (facts["year"] or 1) < math.inf and "rises" in facts

    def arrange(self, signals: Tensor, facts: Facts) -> Array:
        logged = torch.tensor(facts["log"]).view(-1, 1, 1)
        return super().arrange(signals.where(~logged, 10**signals), facts)

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        panels = {}
        for index, name in enumerate(facts["variables"]):
            unit = facts["units"][index]
            unit = f"log10 of {unit or name}" if facts["log"][index] else unit
            maps = {key: row[:, index].flip([1] * facts["rises"]) for key, row in rows.items()}
            for label, row in maps.items():
                scale = row if label == "spread" else maps["recovered"]
                title = {"recovered": "filled", "spread": "standard deviation"}.get(label, label)
                panels[f"{name}, {title}"] = plots.maps(row, scale, unit)
        return sheets.labelled(panels)


def _in_order(pieces: list[Series], order: Array, request: Request, where: str) -> Iterator[Tensor]:
    """Blocks of maps, from the earliest. order: where each date stands among the pieces'."""
    starts = np.cumsum([0, *(series.shape[0] for series in pieces)])
    for rows in chunks(len(order), 1, pieces[0].block):
        wanted = order[rows]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        block = np.empty((len(wanted), *pieces[0].shape[1:]), np.float32)
        for owner in np.unique(owners):
            with blaming(where):
                own = pieces[owner].values(wanted[owners == owner] - starts[owner])
            block[owners == owner] = pieces[owner].alignment.to_model(own)
        values = torch.from_numpy(block)
        for index, maps in enumerate(values if request.gaps.files else (), rows.start):
            maps.copy_(request.gaps.blanked(Example(str(index), maps), where))
        yield values


def _logged(values: Stack, facts: Facts, census: Census) -> Stack:
    counts = census.not_positive.tolist()
    for name, flag, count in zip(facts["variables"], facts["log"], counts, strict=True):
        if flag and count:
            raise AbpError(
                f"{name} has {count:,} values of 0 or less, which have no logarithm. Use --no-log."
            )
    logged = torch.tensor(facts["log"]).view(-1, 1, 1)
    return Stack(x.log10().where(logged, x) for x in values.parts()) if logged.any() else values
