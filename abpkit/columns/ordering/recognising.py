"""Whether a table is a log. If it has something like a time and is none, that is said."""

import logging

import numpy as np

from abpkit.columns.opening import Opened
from abpkit.columns.ordering import panels
from abpkit.columns.ordering.candidates import is_named_as_a_time
from abpkit.columns.ordering.choosing import choose_time
from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.series import (
    LEAST_MEMORY,
    LEAST_MEMORY_UNAIDED,
    Ordering,
    columns_of_frame,
)
from abpkit.columns.ordering.spellings import holds_dates
from abpkit.columns.ordering.timing import Timing, read_timing
from abpkit.columns.views import View

FEWEST_ROWS = 100
SURELY_IN_ORDER = 0.95  # With so much memory in most columns, a file needs no time.

log = logging.getLogger("abpkit")


def is_a_log(opened: Opened) -> bool:
    columns = columns_of_frame(opened.frame)
    if len(columns) == 1:
        return True
    if panel := panels.melted(opened.frame):
        return _is_serial(panel)
    choice = choose_time(columns, None, counts=opened.is_labelled)
    if choice and choice.is_serial:
        return True
    memory = _memory_in_the_files_order(columns)
    if not choice and opened.files and opened.is_labelled and memory >= SURELY_IN_ORDER:
        return True
    if choice:
        log.info(
            f"The rows hardly depend on the time in '{choice.timing.names[0]}', so they are taken "
            "as unordered. For a time series, add --time or --by."
        )
    elif name := next((x for x in columns if is_named_as_a_time(x) or holds_dates(columns[x])), ""):
        log.info(
            f"'{name}' cannot be read as the rows' time, so they are taken as unordered. "
            "For a time series, add --time and --time-format, or --model timeseries."
        )
    elif memory >= LEAST_MEMORY_UNAIDED:
        log.info(
            "Each row is much like the last, but none has a time, so they are taken as unordered. "
            "For a time series, add --model timeseries."
        )
    return False


def _is_serial(panel: View) -> bool:
    columns = columns_of_frame(panel.frame)
    ordering = Ordering.of(columns, read_timing(columns, [panels.TIME]), [panels.SERIES])
    if ordering.memory(columns) >= LEAST_MEMORY:
        return True
    log.info(
        "The columns are named by times, but one hardly follows from the last, so each is filled "
        "from all the others. For time series, add --model timeseries."
    )
    return False


def _memory_in_the_files_order(columns: Columns) -> float:
    rows = np.arange(len(next(iter(columns.values()))), dtype=float)
    ordering = Ordering.of(columns, Timing([], [], rows, False), ())
    return ordering.memory(columns, share=0.5) if len(rows) >= FEWEST_ROWS else 0.0
