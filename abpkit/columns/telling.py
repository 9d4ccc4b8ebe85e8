"""Tell the user the plan of a table: each column's type, what is left, and what is suspect."""

import logging
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.planning import NO_ROW, STUCK, UNREAD, WILD, Planner
from abpkit.columns.recoding import Recoding
from abpkit.columns.views import View
from abpkit.plan.states import ColumnPlan, Finding, State
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning

LISTED_COLUMNS = 40
LISTED_ROWS = 5
MOST_WARNINGS = 8
LONG_END = 0.1  # Of a series. So long a gap at its end may mean that the series has ended.
FEWEST_END_STEPS = 24

log = logging.getLogger("abpkit")


def summary_of(plan: ColumnPlan) -> str:
    """How many cells are to be filled, and then how many are in each other state, and why."""
    parts = [f"{plan.count(State.GAP):,}"]
    for finding in plan.findings:
        count = f"{len(finding.rows):,}"
        if finding.state == State.SUSPECT:
            parts.append(f"{count} {finding.reason}")
        elif finding.reason != NO_ROW:
            verb = "left" if finding.state == State.LEFT else "blank"
            parts.append(f"{count} {verb} {finding.reason}")
    return "; ".join(parts)


def show_plan(recoding: Recoding, plans: Sequence[ColumnPlan]) -> None:
    _show_columns(recoding.columns, plans)
    if spelled := recoding.spelled_rules():
        heading = "Fills obey these rules, which hold in every row that can show it (--no-rules):"
        log.info("\n  ".join([heading, *spelled]))


def _show_columns(columns: Sequence[Column], plans: Sequence[ColumnPlan]) -> None:
    """List the first columns, and any later one that has cells which will stay empty."""
    rows = [("column", "type", "gaps to fill")]
    for place, (column, plan) in enumerate(zip(columns, plans, strict=True)):
        if place < LISTED_COLUMNS or (plan.findings and len(rows) < 2 * LISTED_COLUMNS):
            rows.append((column.name[:30] or f"({place + 1})", column.label, summary_of(plan)))
    width, type_width = (max(len(row[n]) for row in rows) for n in range(2))
    lines = [f"{name:{width}}  {kind:{type_width}}  {summary}" for name, kind, summary in rows]
    n_more = len(columns) + 1 - len(rows)
    log.info("\n".join(lines + [f"... and {n_more:,} more"] * bool(n_more)))


def doubts(planner: Planner, view: View | None) -> Iterator[str]:
    """A sentence or two on each column's suspects, and on each series that may have ended."""
    for place, plan in enumerate(planner.plans):
        for finding in plan.findings:
            if finding.state == State.SUSPECT and finding.reason != UNREAD:
                rows = view.rows[finding.rows, place] if view else finding.rows
                values = planner.frame.iloc[finding.rows, place].to_numpy(float)
                values = view.restored(place, finding.rows, values) if view else values
                yield _of_suspects(planner.names[place], finding, rows, values)
    yield from _of_long_ends(planner)


def warn_of(messages: Iterator[str], where: str) -> None:
    listed = list(messages)
    n_more = len(listed) - MOST_WARNINGS
    more = [f"{n_more:,} more columns are in doubt. abp inspect lists them."] * (n_more > 0)
    for message in listed[:MOST_WARNINGS] + more:
        warnings.warn(f"{where}: {message}", AbpWarning, stacklevel=1)


def _of_suspects(name: str, finding: Finding, rows: Array, values: Array) -> str:
    distinct = np.unique(values)
    listed = _listed([f"{value:.8g}" for value in distinct])
    found = f"column '{name}' holds {listed} in data row{'s' * (len(rows) > 1)} {_spans(rows + 1)}"
    fate = "stays, and is not learned from"
    if finding.reason == STUCK:
        return (
            f"{found}, as a stuck sensor would. That {fate}. To trust it, add --range '{name}=:'."
        )
    if finding.reason != WILD:
        return f"{found}, {finding.reason}. That {fate}."
    exactly = repr(float(values[0])).removesuffix(".0")
    remedy = f"If it marks a gap, add --missing {exactly}. " * (len(distinct) == 1)
    return (
        f"{found}, far from its other values. That {fate}. "
        f"{remedy}To trust it, add --range '{name}=:'."
    )


def _spans(rows: Array) -> str:
    rows = np.sort(rows)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return _listed([f"{x[0]}" if len(x) == 1 else f"{x[0]} to {x[-1]}" for x in runs])


def _listed(items: list[str]) -> str:
    n_more = len(items) - LISTED_ROWS
    return ", ".join(items[:LISTED_ROWS]) + f" and {n_more:,} more" * (n_more > 0)


def _of_long_ends(planner: Planner) -> Iterator[str]:
    chronology = planner.chronology
    if chronology is None or planner.options.max_gap or planner.options.extrapolate is not None:
        return
    lengths = np.bincount(chronology.series)[chronology.series]
    longest = np.maximum(LONG_END * lengths, FEWEST_END_STEPS)
    found = {}
    for name, plan in zip(planner.names, planner.plans, strict=True):
        if plan.count(State.GAP) > FEWEST_END_STEPS:
            extents = chronology.extents(plan.has(State.OBSERVED))
            is_far = plan.has(State.GAP) & extents.is_at_an_end & (extents.steps > longest)
            if is_far.sum() > FEWEST_END_STEPS:
                found[name] = int(is_far.sum())
    if found:
        listed = _listed([f"'{name}' ({count:,} rows)" for name, count in found.items()])
        yield (
            f"long stretches before the first value or after the last are filled in {listed}. "
            "If a series had not begun or had ended, add --max-gap or --no-extrapolate."
        )
