"""How a table is read and what would be filled, as plain values. None of it needs torch."""

from dataclasses import fields
from typing import Any

import numpy as np

from abpkit.columns import telling
from abpkit.columns.opening import Opened
from abpkit.columns.ordering.arranging import Arrangement, arrange
from abpkit.columns.ordering.options import FOR_LOGS, LogOptions
from abpkit.columns.ordering.recognising import is_a_log
from abpkit.columns.ordering.timing import split_wish
from abpkit.columns.planned import PlannedTable
from abpkit.columns.planning import NO_ROW
from abpkit.columns.reading import Reading, read_first
from abpkit.plan.states import State
from abpkit.runtime.errors import AbpError, blaming

LISTED_ROWS = 20
LAYOUT = ("header_line", "first_data_line", "separator", "decimal", "encoding")
COUNTS = {
    "observed": State.OBSERVED,
    "suspect": State.SUSPECT,
    "gaps": State.GAP,
    "left": State.LEFT,
    "inapplicable": State.INAPPLICABLE,
}


def options_among(given: dict[str, Any]) -> LogOptions:
    return LogOptions(**{x.name: given[x.name] for x in fields(LogOptions) if x.name in given})


def survey(opened: Opened, given: dict[str, Any]) -> dict[str, Any]:
    """The reading and the plan of a table under some settings, as `abpkit.inspect` gives them."""
    options = options_among(given)
    model = given.get("model")
    if model == "table" and given.keys() & FOR_LOGS:
        raise AbpError(
            "--model table: its rows have no time. Leave out that, or the time's options."
        )
    arranged = None
    with blaming(opened.where):
        if model == "timeseries" or (not model and (given.keys() & FOR_LOGS or is_a_log(opened))):
            arranged = arrange(opened, options)
            options = arranged.keeping_the_time(options)
            table = PlannedTable.of(arranged.opened, options, arranged.view, arranged.chronology)
        else:
            table = PlannedTable.of(opened, options)
        reading = read_first(table.planner, with_differences=True)
    layout = opened.contents.facts.get("layout", {})
    doubts = (arranged or opened).doubts
    return {
        "model": "timeseries" if arranged else "table",
        **{name: layout.get(name) for name in LAYOUT},
        "has_names": bool(opened.contents.facts.get("columns")),
        "rows": len(table.opened.frame),
        **_time(arranged),
        "columns": _columns(table, reading, arranged),
        "rules": reading.recoding.spelled_rules(),
        "doubts": list(telling.doubts(table.planner, table.view)),
        "other_readings": [vars(doubt) for doubt in doubts],
    }


def _time(arranged: Arrangement | None) -> dict[str, Any]:
    if arranged is None:
        return {"time": [], "time_formats": [], "step": None, "by": [], "absent_rows": 0}
    timing = arranged.ordering.timing
    return {
        "time": timing.names,
        "time_formats": [split_wish(wish)[1] for wish in timing.wishes],
        "step": arranged.timeline.spelled_step(),
        "by": arranged.by,
        "absent_rows": arranged.n_absent,
    }


def _columns(
    table: PlannedTable, reading: Reading, arranged: Arrangement | None
) -> list[dict[str, Any]]:
    """For each of DATA's columns: its type, how many cells are in each state, and why."""
    listed: list[dict[str, Any]] = [
        {"name": name, "type": "not modelled"}
        | {key: int((states == state).sum()) for key, state in COUNTS.items()}
        | {"findings": []}
        for name, states in zip(table.opened.names, table.states.T, strict=True)
    ]
    pairs = zip(reading.recoding.columns, table.planner.plans, strict=True)
    for place, (column, plan) in enumerate(pairs):
        everything = np.arange(len(plan.states))
        for own_place, _, _ in table.in_data(place, everything, everything):
            listed[own_place]["type"] = column.label
        for finding in (x for x in plan.findings if x.reason != NO_ROW):
            for own_place, rows, _ in table.in_data(place, finding.rows, finding.rows):
                found = {"state": finding.state.name.lower(), "reason": finding.reason}
                found_in = {"count": len(rows), "first_rows": (rows[:LISTED_ROWS] + 1).tolist()}
                listed[own_place]["findings"].append(found | found_in)
    for column_facts in listed if arranged else ():
        assert arranged is not None
        if column_facts["name"] in arranged.ordering.timing.names:
            column_facts["type"] = "time"
        elif column_facts["name"] in arranged.by:
            column_facts["type"] = "series"
    return listed
