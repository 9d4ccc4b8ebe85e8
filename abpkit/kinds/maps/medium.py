"""A series of maps: each date is an example, and each variable or level a channel."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack, chunks
from abpkit.datasets.alignment import grid_of, rises
from abpkit.datasets.axes import inventory
from abpkit.kinds.maps import limits
from abpkit.kinds.maps.archive import Archive, Piece, open_archive
from abpkit.kinds.maps.census import Census
from abpkit.kinds.maps.globe import Globe, globe_of
from abpkit.kinds.maps.results import MapSeries
from abpkit.media import plots, sheets
from abpkit.media.arrays import Array
from abpkit.media.base import Medium, Request, Signals, Source, describe, numbered
from abpkit.media.formats import Facts
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.shard import Shard

SKEWED = 2.0  # Positive data with more skewness than this is modelled by its logarithm.
log = logging.getLogger("abpkit")


class Grids(Medium):
    """NetCDF, Zarr, a folder of NetCDF or GeoTIFF files, xarray's objects, or an array."""

    noun = "map"
    axes = 2
    suffixes = (".nc",)
    ordered = labelled = replicated = True

    def read(self, source: Source, request: Request) -> Signals:
        archive = open_archive(source, request)
        where = describe(source)
        first = archive.pieces[0].series
        days = archive.days
        limits.check_series((len(days), *first.shape[1:]), where)
        if request.shape and first.shape[1:] != request.shape:
            raise AbpError(f"{where}: its maps are not the model's size. Give the same grid.")
        if first.levels != request.facts.get("levels", first.levels):
            learned = ", ".join(dict.fromkeys(request.facts["levels"]))
            raise AbpError(
                f"{where}: its levels are not the model's. Give {learned}, in that order."
            )
        order = np.argsort(days, kind="stable")
        values = Stack(_in_order(archive.pieces, order, request, where))
        census = Census.of(values)
        with blaming(where):
            facts = request.facts or self._facts(census, archive, request)
            values = _logged(values, facts, census)
        dates = torch.from_numpy(days[order]).float()
        way_back = archive.pieces, order, source if isinstance(source, Path) else None
        names = numbered(len(days))
        shard = Shard.dealt(len(days))
        files = archive.files
        return MapSeries(
            values, names, facts, files, shard, *way_back, dates=dates, missing=census.missing
        )

    def _facts(self, census: Census, archive: Archive, request: Request) -> Facts:
        series = archive.pieces[0].series
        names = ", ".join(series.names)
        contents = inventory(series.dataset)
        own_channels = [np.array(series.variables) == name for name in series.names]
        if census.clear_dates < 3 or not all(census.counts[own].any() for own in own_channels):
            raise AbpError(f"{names} has values on fewer than 3 dates. {contents}")
        if not census.missing and not request.gaps.simulated:
            raise AbpError(
                f"nothing is missing from {names}, land aside: what is empty is so on every date. "
                f"If a quality layer marks its clouds, give --mask-by. {contents}"
            )
        is_logged = {
            name: _suits_a_logarithm(name, census, own, request.resampling.log)
            for name, own in zip(series.names, own_channels, strict=True)
        }
        has_seasons = archive.year and np.ptp(archive.days) > 0.8 * archive.year
        return {
            "variables": series.variables,
            "levels": series.levels,
            "units": series.units,
            "log": [is_logged[name] for name in series.variables],
            "year": archive.year if has_seasons else None,
            "calendar_year": archive.year,
            "rises": rises(series.dataset, series.axes[0]),
            "grid": grid_of(series.dataset, series.axes),
            "globe": globe_of(series.dataset, series.axes),
        }

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        lists = [facts[key] for key in ("variables", "units", "log")]
        fits = all(isinstance(items, list) and len(items) == shape[0] for items in lists)
        fits = fits and all(len(axis) == 2 for axis in facts.get("grid", ()))
        fits = fits and len(facts.get("levels", lists[0])) == shape[0]
        fits = fits and (not facts.get("globe") or Globe.of(facts).fits(shape[1:]))
        return fits and 0 < (facts["year"] or 1) < math.inf and "rises" in facts

    def findings(self, facts: Facts) -> list[tuple[str, str]]:
        each = zip(facts["variables"], facts["units"], facts["log"], strict=True)
        found = [
            ("Variable", name + f", in {unit}" * bool(unit) + ", by its logarithm" * is_logged)
            for name, unit, is_logged in dict.fromkeys(each)
        ]
        if levels := [level for level in dict.fromkeys(facts.get("levels", ())) if level]:
            found.append(("Levels", "; ".join(levels)))
        if globe := facts.get("globe"):
            found.append(
                ("Grid", "Latitude and longitude" + ", which wraps around" * bool(globe["period"]))
            )
        return [*found, ("Seasons", "Modelled" if facts["year"] else "Not modelled")]

    def arrange(self, signals: Tensor, facts: Facts) -> Array:
        logged = torch.tensor(facts["log"]).view(-1, 1, 1)
        return super().arrange(signals.where(~logged, 10**signals), facts)

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        panels = {}
        for index, name in shown_channels(facts).items():
            unit = facts["units"][index]
            unit = f"log10 of {unit or name}" if facts["log"][index] else unit
            maps = {key: row[:, index].flip([1] * facts["rises"]) for key, row in rows.items()}
            for label, row in maps.items():
                scale = row if label == "spread" else maps["recovered"]
                title = {"recovered": "filled", "spread": "standard deviation"}.get(label, label)
                panels[f"{name}, {title}"] = plots.maps(row, scale, unit)
        return sheets.labelled(panels)


def shown_channels(facts: Facts, most: int = 3) -> dict[int, str]:
    """A few from the first to the last, with their names."""
    names = facts["variables"]
    levels = facts.get("levels") or [""] * len(names)
    shown = np.linspace(0, len(names) - 1, min(len(names), most)).round().astype(int)
    return {n: f"{names[n]} at {levels[n]}" if levels[n] else names[n] for n in shown.tolist()}


def _suits_a_logarithm(name: str, census: Census, channels: Array, chosen: bool | None) -> bool:
    if chosen is not None:
        return chosen
    is_skewed = census.skewness[channels].nanmedian() > SKEWED
    if not is_skewed or census.not_positive[channels].any():
        return False
    log.info(f"{name} is positive and skewed, so its log10 is modelled, and scored (--log).")
    return True


def _in_order(pieces: list[Piece], order: Array, request: Request, where: str) -> Iterator[Tensor]:
    """Blocks of maps, from the earliest. order: where each date stands among the pieces'."""
    starts = np.cumsum([0, *(len(piece.days) for piece in pieces)])
    first = pieces[0].series
    for rows in chunks(len(order), 1, first.block):
        wanted = order[rows]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        block = np.empty((len(wanted), *first.shape[1:]), np.float32)
        for owner in np.unique(owners):
            piece = pieces[owner]
            with blaming(piece.layers[0].file or where):
                own = piece.series.values(wanted[owners == owner] - starts[owner])
            piece.close()
            block[owners == owner] = piece.series.alignment.to_model(own)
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
