"""A series as archives hand it out: find its files, date them, and check that they agree."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abpkit.datasets import axes, variables
from abpkit.datasets.alignment import NEAR, grid_of
from abpkit.datasets.quality import Mask, layer_of
from abpkit.datasets.series import Series
from abpkit.kinds.maps.dating import Dates, choose_dates
from abpkit.kinds.maps.layers import Layer, open_layer, share_one_extent
from abpkit.kinds.maps.schema import MapRequest
from abpkit.media.folders import find_files, walk
from abpkit.media.formats import Formats
from abpkit.media.selection import as_typed
from abpkit.media.sources import Source, describe
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, blaming, quietly

if TYPE_CHECKING:
    from xarray import Dataset

SPREAD_FOLDER = "spread"  # In a result, for rasters, which cannot hold their own.
FEWEST_FILES = 3

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Piece:
    """Some dates of the series. layers: its file, or its files if each has other variables."""

    layers: list[Layer]
    series: Series
    days: Array

    def close(self) -> None:
        """Close the piece's files, so that a thousand are never open at once."""
        for layer in self.layers:
            if release := layer.contents.facts.get("release"):
                release()


@dataclass(frozen=True)
class Archive:
    """The pieces of a series, and the length of its `year` if the dates are real ones."""

    pieces: list[Piece]
    year: float | None

    @property
    def files(self) -> list[Path]:
        return [layer.file for piece in self.pieces for layer in piece.layers if layer.file]

    @property
    def days(self) -> Array:
        return np.concatenate([piece.days for piece in self.pieces])


def is_folder(source: Source | None, formats: Formats) -> bool:
    """A Zarr store is a folder too, but counts as one file."""
    return isinstance(source, Path) and source.is_dir() and not formats.claiming(source, "grids")


def _rasters(folder: Path, formats: Formats) -> list[Path]:
    """Files of arrays, and any with their extension, which may be damaged ones."""
    files = walk(folder)
    first = next((x for x in files if formats.claiming(x, "arrays", by_content=False)), None)
    codec = first and formats.of(first, "grids")
    found = [file for file in files if codec and file.suffix.lower() in codec.suffixes]
    spreads = {folder / SPREAD_FOLDER / file.relative_to(folder) for file in found}
    return [file for file in found if file not in spreads]


def _data_sets(folder: Path, formats: Formats) -> list[Path]:
    return [file for file in walk(folder) if formats.claiming(file, "grids", by_content=False)]


def holds_maps(folder: Path, formats: Formats) -> bool:
    """Whether it has several data sets or placed rasters, whatever lies beside them."""
    if len(_data_sets(folder, formats)) >= FEWEST_FILES:
        return True
    rasters = _rasters(folder, formats)
    for file in rasters[:FEWEST_FILES] if len(rasters) >= FEWEST_FILES else ():
        try:
            with quietly():
                return bool(formats.read(file, "grids").facts.get("place"))
        except AbpError:  # The reader of the series will name it.
            continue
    return False


def _files_in(folder: Path, formats: Formats) -> list[Path]:
    found = max(_data_sets(folder, formats), _rasters(folder, formats), key=len)
    return found or find_files(folder, "grids", formats)


def open_archive(source: Source, request: MapRequest) -> Archive:
    formats = request.formats
    if isinstance(source, Path) and not source.exists():
        raise AbpError(f"{source}: there is no such file or folder. Check the path.")
    if isinstance(source, Path) and is_folder(source, formats):
        files = _files_in(source, formats)
        layers = [open_layer(file, formats, is_alone=len(files) == 1) for file in files]
        share_one_extent(layers)
        names = [file.relative_to(source).as_posix() for file in files]
    else:
        layers = [open_layer(source, formats, is_alone=True)]
        names = [source.name if isinstance(source, Path) else ""]
    with blaming(describe(source)):
        dates = _dates(layers, names, request)
        groups = _grouped(layers, dates)
        wanted = _chosen(groups[0][0], request, source)
    pieces: list[Piece] = []
    for own, days in groups:
        pieces.append(_piece(own, days, wanted, request, pieces[0] if pieces else None))
    return Archive(pieces, dates.year)


def _dates(layers: list[Layer], names: list[str], request: MapRequest) -> Dates:
    coordinates = None
    if all(layer.time.name for layer in layers):
        days, years = zip(*(axes.days_of(layer.time) for layer in layers), strict=True)
        coordinates = Dates(list(days), years[0], "their time coordinate")
    chosen = coordinates
    if all(layer.time.size == 1 for layer in layers):
        metadata = [layer.dataset.attrs for layer in layers]
        chosen = choose_dates(coordinates, metadata, names) or (
            coordinates if len(layers) == 1 else None
        )
    elif coordinates and not coordinates.year and len({x[0] for x in coordinates.days}) == 1:
        chosen = coordinates if len(layers) == 1 else None  # Each file counts from its own start.
    if chosen is None:
        return _in_order(layers, request)
    if len(layers) > 1:
        chosen.announce()
    return chosen


def _in_order(layers: list[Layer], request: MapRequest) -> Dates:
    if len(layers) == 1:
        raise axes.no_time_error(layers[0].dataset)
    if request.schema and request.schema.year:
        raise AbpError("it has no dates, and the model has seasons. Put the date in each name.")
    log.info("The files have no dates, so they are taken at even steps, in their names' order.")
    ends = np.cumsum([layer.time.size for layer in layers])
    return Dates(np.split(np.arange(float(ends[-1])), ends[:-1]), None, "")


def _grouped(layers: list[Layer], dates: Dates) -> list[tuple[list[Layer], Array]]:
    """Files of the same dates go together, if every date has the same different variables."""
    groups: dict[bytes, tuple[list[Layer], Array]] = {}
    for layer, days in zip(layers, dates.days, strict=True):
        groups.setdefault(days.tobytes(), ([], days))[0].append(layer)
    labels = [_labels(own) for own, _ in groups.values()]
    fullest = max(labels, key=len)
    is_shared = 2 * sum(own == fullest for own in labels) > len(labels)
    if len(fullest) < 2 or len(set(fullest)) < len(fullest) or not is_shared:
        return [([layer], days) for layer, days in zip(layers, dates.days, strict=True)]
    for (own, _), names in zip(groups.values(), labels, strict=True):
        if names != fullest:
            raise AbpError(
                f"the date of {own[0].file} lacks one of {', '.join(fullest)}, which other dates "
                "have. Add that file, or move this date's."
            )
        for layer, name in zip(own, names, strict=True):
            layer.name_bands(name)
    return list(groups.values())


def _labels(layers: list[Layer]) -> list[str]:
    """What tells apart some files of one date: their variables, or else their names."""
    if not layers[0].fills_all:
        return ["+".join(variables.series_of_maps(x.dataset, x.time)) for x in layers]
    words = [re.split(r"[_./\\-]", str(layer.file)) for layer in layers]
    while len({tuple(own[:1]) for own in words}) == 1 and min(map(len, words)) > 1:
        words = [own[1:] for own in words]
    while len({tuple(own[-1:]) for own in words}) == 1 and min(map(len, words)) > 1:
        words = [own[:-1] for own in words]
    return ["_".join(own) for own in words]


def _chosen(layers: list[Layer], request: MapRequest, source: Source) -> list[str]:
    """The variables that were asked for, or else each file's measured field."""
    offered = [variables.series_of_maps(layer.dataset, layer.time) for layer in layers]
    everything = [name for own in offered for name in own]
    if not everything:
        contents = axes.inventory(layers[0].dataset)
        raise AbpError(f"it has no variable over time and two other axes. {contents}")
    if wanted := (request.schema or request.options).variables:
        return list(dict.fromkeys(variables.full_name(x, everything, "--variable") for x in wanted))
    qualities = {layer_of(rule, _joined(layers)) for rule in request.options.mask_by or ()}
    found: list[str] = []
    typed = as_typed(source) if isinstance(source, Path) else None
    for layer, own in zip(layers, offered, strict=True):
        fields = variables.measured_fields(layer.dataset, [x for x in own if x not in qualities])
        if len(fields) > 1 and not layer.fills_all:
            raise variables.choices_error(fields, typed)
        found += fields
    if not found and len(everything) > 1:
        raise variables.choices_error(everything, typed)
    if others := [name for name in everything if found and name not in found]:
        log.info(f"Filling {', '.join(found)}. Left as given: {', '.join(others)}.")
    return found or everything


def _joined(layers: list[Layer]) -> "Dataset":
    dataset = layers[0].dataset
    for layer in layers[1:]:
        names = [name for name in layer.dataset.data_vars if name not in dataset.variables]
        dataset = dataset.assign({name: layer.dataset.variables[name] for name in names})
    return dataset


def _piece(
    layers: list[Layer],
    days: Array,
    wanted: Sequence[str],
    request: MapRequest,
    first: Piece | None,
) -> Piece:
    for layer in layers:
        _check_grid(layer, first.layers[0] if first else layers[0], wanted)
    dataset = _joined(layers)
    with blaming(layers[0].file or "DATA"):
        if absent := [name for name in wanted if name not in dataset.data_vars]:
            raise AbpError(f"it has no '{absent[0]}', as the others do. Move it elsewhere.")
        if taken := {f"{x}_{y}" for x in wanted for y in ("sd", "filled")} & set(dataset):
            raise AbpError(f"it already has '{min(taken)}', as if filled before. Drop that.")
        masks = [Mask.of(rule, dataset) for rule in request.options.mask_by or ()]
        unwritten = None
        if layers[0].unwritten is not None:
            unwritten = {name: x for layer in layers for name, x in (layer.unwritten or {}).items()}
        missing = request.formats.missing
        series = Series(dataset, wanted, missing, unwritten, request.schema, masks=masks)
        if first and (difference := _difference(series, first.series, bool(request.schema))):
            raise AbpError(f"its {difference} not as in {first.layers[0].file}. Move it elsewhere.")
    return Piece(layers, series, days)


def _difference(series: Series, first: Series, are_converted: bool) -> str | None:
    if series.shape[1:] != first.shape[1:] or series.axes != first.axes:
        return "grid is"
    if series.levels != first.levels:
        return "levels are"
    pairs = zip(series.units, first.units, strict=True)
    if not are_converted and any(own and theirs and own != theirs for own, theirs in pairs):
        return "units are"
    return None


def _check_grid(layer: Layer, first: Layer, wanted: Sequence[str]) -> None:
    if layer is first:
        return
    shared = [x for x in first.dataset.dims if x in layer.dataset.dims and x not in first.time.dims]
    used = {axis for x in wanted if x in first.dataset for axis in first.dataset[x].dims}
    shared = [axis for axis in shared if axis in used or not used]
    is_same = all(layer.dataset.sizes[axis] == first.dataset.sizes[axis] for axis in shared)
    grids = zip(grid_of(layer.dataset, shared), grid_of(first.dataset, shared), strict=True)
    is_same = is_same and all(_are_near(own, theirs) for (_, own), (_, theirs) in grids)
    if not is_same or layer.projection != first.projection:
        advice = " If they are unrelated pictures, add --model object." * layer.fills_all
        raise AbpError(
            f"{layer.file}: its grid is not that of {first.file}. Move it elsewhere.{advice}"
        )


def _are_near(own: list[float] | None, theirs: list[float] | None) -> bool:
    if own is None or theirs is None or len(own) < 2:
        return own == theirs
    return bool(np.abs(np.subtract(own, theirs)).max() <= NEAR * np.abs(np.diff(theirs)).min())
