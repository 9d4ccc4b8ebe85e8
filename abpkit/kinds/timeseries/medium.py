"""A table's medium, with each row's place in time as its acquisition."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.columns import frames
from abpkit.columns.column import KEPT, Column
from abpkit.columns.medium import MixedTables, open_table
from abpkit.columns.plain_medium import RowSchema
from abpkit.columns.rows import MixedRows
from abpkit.columns.views import View
from abpkit.kinds.timeseries.ordering import (
    MOST_REPEATED,
    Ordering,
    columns_of_frame,
    find_ordering,
    has_an_order,
    with_series,
)
from abpkit.kinds.timeseries.plots import plot_gaps
from abpkit.kinds.timeseries.schema import MOST_STATIONS, LogOptions, LogRequest, LogSchema
from abpkit.kinds.timeseries.spellings import ISO, holds_dates
from abpkit.kinds.timeseries.stacking import has_unlike_series, side_by_side
from abpkit.kinds.timeseries.stations import STATION, TIME, StationRows, Stations, is_dataset
from abpkit.kinds.timeseries.timeline import Timeline, usual_step
from abpkit.kinds.timeseries.timing import Columns, Timing, read_timing
from abpkit.media.base import Request, Signals, Source, describe
from abpkit.media.formats import Contents
from abpkit.methods.kind import Clues
from abpkit.plan.chronology import Chronology
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning, blaming, quietly

MOST_GRID_CELLS = 2**27

log = logging.getLogger("abpkit")


def is_a_log(clues: Clues) -> bool:
    assert clues.source is not None
    with quietly():  # Reading proper says the same.
        contents, _ = open_table(clues.source, Request(clues.formats, LogOptions()))
    frame = frames.without_marker(contents.values, clues.formats.missing)
    return has_an_order(columns_of_frame(frame))


class Logs(MixedTables):
    """Any table with a time, one bare column, or a data set of stations."""

    schema = LogSchema
    labelled = True

    def read(self, source: Source, request: LogRequest) -> Signals:
        files = [source] if isinstance(source, Path) else []
        stations = None
        if is_dataset(source, request.formats):
            with blaming(describe(source)):
                stations = Stations.read(source, request)
            contents = stations.table
            options = replace(request.options, time=[TIME], by=[STATION])
            request = replace(request, options=options)
        else:
            is_bare = isinstance(source, np.ndarray) and source.ndim == 1
            contents, files = open_table(source[:, None] if is_bare else source, request)  # type: ignore[index]
        with blaming(describe(files[0] if files else source)):
            if request.schema and bool(request.schema.variables) != bool(stations):
                raise AbpError(
                    "of it and the model's data, just one is a table. Give the same kind."
                )
            columns = columns_of_frame(
                frames.without_marker(contents.values, request.formats.missing)
            )
            found = ordering = _ordering(columns, request)
            view = None if stations else _unstacked(columns, found, contents, request)
            if view:
                columns = columns_of_frame(view.frame)
                ordering = Ordering.of(columns, read_timing(columns, found.timing.wishes), ())
            timeline, places = _placed(ordering, request.schema)
        timing = ordering.timing
        chronology = Chronology(ordering.series, timing.seconds, timeline.step, timing.is_dated)
        own = _keeping_the_time(request, view.frame if view else contents.values, columns, ordering)
        rows = self.rows_of(source, contents, files, own, chronology, view)
        if (int(places[:, 0].max()) + 1) * max(len(timeline.stations), 1) * rows.values.row_shape[
            0
        ] > MOST_GRID_CELLS:
            raise AbpError(
                f"{describe(source)}: its series have over {MOST_GRID_CELLS:,} values. Split it."
            )
        if not request.schema:
            _warn_of_empty_series(rows, places[:, 1], timeline)
        rows.dates = torch.from_numpy(places)
        table = rows.schema
        rows.schema = LogSchema(
            columns=table.columns,
            types=_widened(table.types, columns),
            rules=table.rules,
            extras=table.extras,
            units=table.units,
            skips=table.skips,
            is_planned=table.is_planned,
            is_unstacked=view is not None,
            time=ordering.timing.wishes,
            by=found.by,
            timeline=timeline,
            variables=stations.series.names if stations else None,
        )
        return StationRows(**vars(rows), stations=stations) if stations else rows

    def preview(self, rows: dict[str, Tensor], schema: RowSchema) -> Image.Image:
        assert isinstance(schema, LogSchema)
        return plot_gaps(rows, schema)


def _unstacked(
    columns: Columns, ordering: Ordering, contents: Contents, request: LogRequest
) -> View | None:
    """A view in which each series is a column, if they are of different quantities."""
    schema = request.schema
    if not (schema.is_unstacked if schema else has_unlike_series(columns, ordering)):
        return None
    if not schema:
        log.info(
            f"'{', '.join(ordering.by)}' tells apart {len(ordering.labels):,} variables, "
            "each of which has its own scale."
        )
    return side_by_side(columns, ordering, [str(name).strip() for name in contents.values.columns])


def _keeping_the_time(
    request: LogRequest, frame: Any, columns: Columns, ordering: Ordering
) -> LogRequest:
    """The request under which the columns that only place a row are kept, and not learned from."""
    placing = {*ordering.timing.names, *ordering.by}
    placing |= {name for name, cells in columns.items() if _only_counts(cells, ordering)}
    own = [str(name).strip() for name in frame.columns]
    types = [f"{name}=identifier" for name in own if name in placing]
    options = replace(request.options, types=[*types, *(request.options.types or ())])
    return replace(request, options=options)


def _ordering(columns: Columns, request: LogRequest) -> Ordering:
    schema = request.schema
    wishes = (schema or request.options).time
    by = (schema or request.options).by
    if wishes:
        timing = read_timing(columns, wishes)
        ordering = (
            Ordering.of(columns, timing, by or ()) if schema else with_series(columns, timing, by)
        )
    elif schema or not (found := find_ordering(columns, by)):
        rows = np.arange(len(next(iter(columns.values()))), dtype=float)
        ordering = Ordering.of(columns, Timing([], [], rows, False), by or ())
        own_rows = np.argsort(ordering.order) - np.searchsorted(
            np.sort(ordering.series), ordering.series
        )
        ordering = replace(ordering, timing=Timing([], [], own_rows.astype(float), False))
    else:
        ordering = found
    if ordering.timing.is_unread.any():
        raise AbpError(
            f"{ordering.timing.complaint(columns)}. Correct it, give --time NAME=FORMAT, "
            "or ignore the order with --model table."
        )
    if (share := ordering.repeated_share) > MOST_REPEATED:
        message = f"{share:.0%} of the rows repeat another's time, and are averaged with it."
        warnings.warn(f"{message} If they are of other series, add --by.", AbpWarning, 1)
    return ordering


def _placed(ordering: Ordering, schema: LogSchema | None) -> tuple[Timeline, Array]:
    """The timeline, which is the model's if there is one, and each row's place on it."""
    timeline = schema.timeline if schema else Timeline.of(ordering)
    if len(timeline.stations) > MOST_STATIONS:
        raise AbpError(f"it has over {MOST_STATIONS:,} stations. Split it.")
    if not schema:
        _say(ordering, timeline)
    elif ordering.timing.is_dated != timeline.is_dated:
        raise AbpError("its time is not of the kind that the model learned. Spell it alike.")
    elif len(ordering.series) > len(ordering.labels) and usual_step(ordering) < timeline.step / 2:
        raise AbpError(
            f"its rows are closer than the model's step of {timeline.spelled_step()}. "
            "Train a model on it."
        )
    stations = np.zeros(len(ordering.labels), int)
    if timeline.stations:
        if new := [label for label in ordering.labels if label not in timeline.stations]:
            raise AbpError(f"the station '{new[0]}' is new to the model. Train one that has it.")
        stations = np.array([timeline.stations.index(label) for label in ordering.labels])
    return timeline, timeline.places(ordering, stations[ordering.series])


def _say(ordering: Ordering, timeline: Timeline) -> None:
    timing = ordering.timing
    if timing.names:
        said = ", ".join(f"'{wish.removesuffix(f'={ISO}')}'" for wish in timing.wishes)
        log.info(f"The time is in {said}, with a step of {timeline.spelled_step()}.")
    else:
        log.info("DATA has no time, so each row is taken to be one step after the last.")
    if len(ordering.labels) > 1:
        how = "stations on one clock" if timeline.stations else "histories, which share one model"
        log.info(f"'{', '.join(ordering.by)}' tells apart {len(ordering.labels):,} {how}.")


def _warn_of_empty_series(rows: MixedRows, stations: Array, timeline: Timeline) -> None:
    if not timeline.stations:
        return
    seen = rows.values[:].isfinite().float()
    counts = seen.new_zeros(len(timeline.stations), seen.shape[1])
    empty = (counts.index_add_(0, torch.from_numpy(stations), seen) == 0).nonzero().tolist()
    if empty:
        station, column = empty[0]
        name = rows.schema.recoding.channels[column].name
        others = f", like {len(empty) - 1:,} more series" * (len(empty) > 1)
        warnings.warn(
            f"The station '{timeline.stations[station]}' never has {name}"
            f"{others}. Its fills follow the others' mean, and its intervals are too narrow.",
            AbpWarning,
            stacklevel=1,
        )


def _only_counts(cells: Any, ordering: Ordering) -> bool:
    """Whether a whole column is the time over again, as a row's number or an end time is."""
    if cells.isna().any() or len(cells) < 3:
        return False
    if cells.dtype.kind not in "iuf":
        return holds_dates(cells)
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(cells.to_numpy(float), ordering.timing.seconds)[0, 1] > 1 - 1e-7)


def _widened(types: list[Column], columns: Columns) -> list[Column]:
    """A meter rises from file to file, so fills may lie wherever this one's values do."""
    widened = []
    for column in types:
        is_free = column.numeric and not (column.kind in KEPT or column.levels or column.values)
        if is_free and column.name in columns and columns[column.name].notna().any():
            quantities = column.quantities(columns[column.name])
            low, high = np.nanquantile(np.append(quantities, [column.low, column.high]), [0, 1])
            column = replace(column, low=float(low), high=float(high))
        widened.append(column)
    return widened
