"""A series of maps: each date is an example, and each variable or level a channel."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.datasets.alignment import grid_of, rises
from abpkit.datasets.axes import inventory
from abpkit.kinds.maps import limits
from abpkit.kinds.maps.archive import Archive, Piece, open_archive
from abpkit.kinds.maps.census import Census
from abpkit.kinds.maps.globe import longitude_of
from abpkit.kinds.maps.quantities import Quantity, chosen_types, describe_variable, sample_of
from abpkit.kinds.maps.results import MapSeries
from abpkit.kinds.maps.schema import MapRequest, MapSchema
from abpkit.kinds.maps.suspects import without_suspects
from abpkit.media import plots, sheets
from abpkit.media.base import Medium, Signals, numbered
from abpkit.media.sources import Source, describe
from abpkit.plan.quantities import ANGLE, OFTEN_ZERO, TOTAL
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.shard import Shard

SKEWED = 2.0  # Positive data with more skewness than this is modelled by its logarithm.
log = logging.getLogger("abpkit")


class Grids(Medium):
    """NetCDF, Zarr, a folder of NetCDF or GeoTIFF files, xarray's objects, or an array."""

    schema = MapSchema
    noun = "map"
    axes = 2
    suffixes = (".nc",)
    ordered = labelled = replicated = marks_its_gaps = True

    def read(self, source: Source, request: MapRequest) -> Signals:
        archive = open_archive(source, request)
        where = describe(source)
        first = archive.pieces[0].series
        days = archive.days
        limits.check_series((len(days), *first.shape[1:]), where)
        if request.shape and first.shape[1:] != request.shape:
            raise AbpError(f"{where}: its maps are not the model's size. Give the same grid.")
        levels = request.schema.levels if request.schema else None
        if levels and first.levels != levels:
            learned = ", ".join(dict.fromkeys(levels))
            raise AbpError(
                f"{where}: its levels are not the model's. Give {learned}, in that order."
            )
        order = np.argsort(days, kind="stable")
        values = Stack(_in_order(archive.pieces, order, request, where))
        n_suspects = torch.zeros(first.shape[1], dtype=torch.long)
        if request.schema is None or request.schema.is_planned:
            named = partial(_date_named, archive, order)
            values, n_suspects = without_suspects(values, first.variables, named, where)
        census = Census.of(values)
        with blaming(where):
            schema = request.schema or self._schema(values, census, archive, request)
            values = _logged(values, schema, census)
        if any(quantity.turn for quantity in schema.quantities):
            values = Stack(map(schema.turned, values.parts()))
        dates = torch.from_numpy(days[order] - schema.origin).float()
        way_back = archive.pieces, order, source if isinstance(source, Path) else None
        names = numbered(len(days))
        shard = Shard.dealt(len(days))
        files = archive.files
        series = MapSeries(values, names, schema, files, shard, *way_back, dates=dates)
        series.missing = census.missing
        series.n_gaps = (census.gaps - n_suspects).clamp(min=0).tolist()
        return series

    def _schema(
        self, values: Stack, census: Census, archive: Archive, request: MapRequest
    ) -> MapSchema:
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
        described = _quantities(values, archive, request.options.types or ())
        is_logged = {
            name: _suits_a_logarithm(name, census, own, request.options.log, described[name])
            for name, own in zip(series.names, own_channels, strict=True)
        }
        has_seasons = archive.year and np.ptp(archive.days) > 0.8 * archive.year
        return MapSchema(
            variables=series.variables,
            levels=series.levels,
            units=series.units,
            log=[is_logged[name] for name in series.variables],
            year=archive.year if has_seasons else None,
            calendar_year=archive.year,
            rises=rises(series.dataset, series.axes[0]),
            grid=grid_of(series.dataset, series.axes),
            globe=longitude_of(series.dataset, series.axes),
            is_planned=True,
            origin=_origin(archive.days),
            quantities=[described[name] for name in series.variables],
        )

    def preview(self, rows: dict[str, Tensor], schema: MapSchema) -> Image.Image:
        panels = {}
        for index, name in schema.shown_channels().items():
            unit = schema.units[index]
            unit = f"log10 of {unit or name}" if schema.log[index] else unit
            maps = {key: row[:, index].flip([1] * schema.rises) for key, row in rows.items()}
            for label, row in maps.items():
                scale = row if label == "spread" else maps["recovered"]
                title = {"recovered": "filled", "spread": "standard deviation"}.get(label, label)
                panels[f"{name}, {title}"] = plots.maps(row, scale, unit)
        return sheets.labelled(panels)


def _date_named(archive: Archive, order: Array, date: int) -> str:
    """A date's file if there are several, or else its place in the one."""
    ends = np.cumsum([len(piece.days) for piece in archive.pieces])
    owner = int(np.searchsorted(ends, order[date], side="right"))
    piece = archive.pieces[owner]
    file = piece.layers[0].file
    step = f"time step {order[date] - ends[owner] + len(piece.days) + 1}"
    if file is None or len(ends) == 1:
        return step
    return file.name if len(piece.days) == 1 else f"{step} of {file.name}"


def _origin(days: Array) -> float:
    """The first day, if the dates are too close for a count from 1970 in 32 bits."""
    apart = np.diff(np.unique(days))
    return (
        float(np.floor(days.min()))
        if apart.min(initial=np.inf) < 1e-5 * np.abs(days).max()
        else 0.0
    )


def _quantities(values: Stack, archive: Archive, wishes: Sequence[str]) -> dict[str, Quantity]:
    """That of each variable. One that is more than a plain measurement is announced."""
    piece = archive.pieces[0]
    series = piece.series
    chosen = chosen_types(wishes, series.names)
    has_palette = any(layer.contents.facts.get("has_palette") for layer in piece.layers)
    described = {}
    for name, packing in zip(series.names, series.packings, strict=True):
        channels = [channel for channel, own in enumerate(series.variables) if own == name]
        sample = sample_of(values, channels)
        is_legended = has_palette or len(packing.levels) > 0
        unit = series.units[channels[0]]
        own = described[name] = describe_variable(
            name, sample, unit, is_legended, chosen.get(name, "")
        )
        if own.codes or own.name in (OFTEN_ZERO, TOTAL, ANGLE):
            log.info(f"{name} is taken for: {own.spelled()} (--type).")
    return described


def _suits_a_logarithm(
    name: str, census: Census, channels: Array, chosen: bool | None, quantity: Quantity
) -> bool:
    if quantity.codes or quantity.turn:
        if chosen:
            raise AbpError(f"--log: {name} is {quantity.spelled()}. Leave it out, or give --type.")
        return False
    if chosen is not None:
        return chosen
    is_skewed = census.skewness[channels].nanmedian() > SKEWED
    if not is_skewed or census.not_positive[channels].any():
        return False
    log.info(f"{name} is positive and skewed, so its log10 is modelled, and scored (--log).")
    return True


def _in_order(
    pieces: list[Piece], order: Array, request: MapRequest, where: str
) -> Iterator[Tensor]:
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


def _logged(values: Stack, schema: MapSchema, census: Census) -> Stack:
    counts = census.not_positive.tolist()
    for name, flag, count in zip(schema.variables, schema.log, counts, strict=True):
        if flag and count:
            raise AbpError(
                f"{name} has {count:,} values of 0 or less, which have no logarithm. Use --no-log."
            )
    logged = torch.tensor(schema.log).view(-1, 1, 1)
    return Stack(x.log10().where(logged, x) for x in values.parts()) if logged.any() else values
