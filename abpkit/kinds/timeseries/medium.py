"""A table's medium, with each row's place in time as its acquisition."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.columns.column import KEPT, Column
from abpkit.columns.medium import MixedTables
from abpkit.columns.opening import open_table
from abpkit.columns.ordering.arranging import Arrangement, arrange
from abpkit.columns.ordering.options import LogOptions
from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.recognising import is_a_log
from abpkit.columns.ordering.timeline import Timeline, usual_step
from abpkit.columns.plain_medium import RowSchema
from abpkit.columns.planned import PlannedTable
from abpkit.columns.rows import MixedRows
from abpkit.columns.schema import TableSchema
from abpkit.kinds.timeseries.plots import plot_gaps
from abpkit.kinds.timeseries.schema import MOST_STATIONS, LogRequest, LogSchema
from abpkit.kinds.timeseries.stations import STATION, TIME, StationRows, Stations, is_dataset
from abpkit.media.base import Signals
from abpkit.media.sources import Source, describe
from abpkit.methods.kind import Clues
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning, blaming, quietly

MOST_GRID_CELLS = 2**27


def holds_a_log(clues: Clues) -> bool:
    assert clues.source is not None
    with quietly():  # Reading proper says the same.
        opened = open_table(clues.source, clues.formats, LogOptions())
    return is_a_log(opened)


class Logs(MixedTables):
    """Any table with a time, one bare column, or a data set of stations."""

    schema = LogSchema
    labelled = True

    def read(self, source: Source, request: LogRequest) -> Signals:
        learned = request.schema
        options = request.options
        stations = None
        if is_dataset(source, request.formats):
            with blaming(describe(source)):
                stations = Stations.read(source, request)
            opened = stations.opened
            options = replace(options, time=[TIME], by=[STATION])
        else:
            is_bare = isinstance(source, np.ndarray) and source.ndim == 1
            opened = open_table(source[:, None] if is_bare else source, request.formats, options)  # type: ignore[index]
        with blaming(opened.where):
            if learned and bool(learned.variables) != bool(stations):
                raise AbpError(
                    "of it and the model's data, just one is a table. Give the same kind."
                )
            arranged = arrange(opened, options, learned)
            places = _places(arranged, is_new=learned is not None)
        options = arranged.keeping_the_time(options)
        table = PlannedTable.of(arranged.opened, options, arranged.view, arranged.chronology)
        rows = self.rows_of(source, table, request)
        timeline = arranged.timeline
        n_series = max(len(timeline.stations), 1) * rows.values.row_shape[0]
        if (int(places[:, 0].max()) + 1) * n_series > MOST_GRID_CELLS:
            raise AbpError(
                f"{opened.where}: its series have over {MOST_GRID_CELLS:,} values. Split it."
            )
        if not learned:
            _warn_of_empty_series(rows, places[:, 1], timeline)
        rows.dates = torch.from_numpy(places)
        rows.doubts = arranged.doubts
        rows.schema = _schema(rows.schema, arranged, stations)
        return StationRows(**vars(rows), stations=stations) if stations else rows

    def preview(self, rows: dict[str, Tensor], schema: RowSchema) -> Image.Image:
        assert isinstance(schema, LogSchema)
        return plot_gaps(rows, schema)


def _schema(table: TableSchema, arranged: Arrangement, stations: Stations | None) -> LogSchema:
    return LogSchema(
        columns=table.columns,
        types=_widened(table.types, arranged.columns),
        rules=table.rules,
        extras=table.extras,
        units=table.units,
        skips=table.skips,
        is_planned=table.is_planned,
        is_unstacked=arranged.is_unstacked,
        is_spread=arranged.is_spread,
        time=arranged.ordering.timing.wishes,
        by=arranged.by,
        timeline=arranged.timeline,
        variables=stations.series.names if stations else None,
    )


def _places(arranged: Arrangement, is_new: bool) -> Array:
    """Each row's place on the timeline. If the log `is_new`, that is a trained model's."""
    ordering = arranged.ordering
    timeline = arranged.timeline
    if len(timeline.stations) > MOST_STATIONS:
        raise AbpError(f"it has over {MOST_STATIONS:,} stations. Split it.")
    if ordering.timing.is_dated != timeline.is_dated:
        raise AbpError("its time is not of the kind that the model learned. Spell it alike.")
    has_waits = len(ordering.series) > len(ordering.labels)
    if is_new and has_waits and usual_step(ordering) < timeline.step / 2:
        raise AbpError(
            f"its rows are closer than the model's step of {timeline.spelled_step()}. "
            "Train a model on it."
        )
    stations = np.zeros(len(ordering.labels), int)
    if timeline.stations:
        if new := [label for label in ordering.labels if label not in timeline.stations]:
            raise AbpError(f"the station '{new[0]}' is new to the model. Train one that has it.")
        stations = np.array([timeline.stations.index(label) for label in ordering.labels])
    return timeline.places(ordering, stations[ordering.series])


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
