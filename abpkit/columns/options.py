"""What the owner of a table says of its columns, and of what is to be filled."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from abpkit.columns.column import KIND_OF_A_QUANTITY, KINDS
from abpkit.media.names import match
from abpkit.plan.chronology import Chronology
from abpkit.plan.quantities import QUANTITIES
from abpkit.runtime.errors import AbpError, unknown_name

_SECONDS = {
    "s|secs?|seconds?": 1,
    "min|mins|minutes?": 60,
    "h|hr|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
    "mo|months?": 30.436875 * 86400,
    "y|years?": 365.2425 * 86400,
}


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """What the user says of a table's columns."""

    types: list[str] | None = None  # Each is NAME=TYPE.
    rules: bool | None = None  # Whether fills obey the table's own. By default they do.
    columns: list[str] | None = None  # The only ones to fill.
    keep: list[str] | None = None  # Those whose gaps stay.
    ranges: list[str] | None = None  # Each is NAME=LOW:HIGH.
    max_gap: str | None = None  # In a log, the longest to fill: a number of steps, or a duration.
    extrapolate: bool | None = None  # Whether a log's ends are filled. By default they are.
    flags: bool | None = None  # Whether the result says which cells were filled.
    intervals: float | None = None  # The coverage, in percent, of those that the result holds.


def places_of(option: str, wanted: Sequence[str], names: list[str]) -> list[int]:
    """Where the columns that an option names stand."""
    places = []
    for name in wanted:
        if (place := match([name], names)[0]) is None:
            raise unknown_name(option, name, names, "The columns")
        places.append(place)
    return places


def chosen_types(options: ColumnOptions, names: list[str]) -> dict[int, str]:
    """The type of each column that has been given one, by its place."""
    chosen = {}
    for wish in options.types or ():
        name, _, kind = wish.rpartition("=")
        if kind not in (known := dict.fromkeys((*QUANTITIES, *KINDS))):
            raise unknown_name(f"--type {wish}", kind, known, "Write NAME=TYPE, with")
        chosen[places_of("--type", [name], names)[0]] = KIND_OF_A_QUANTITY.get(kind, kind)
    return chosen


def chosen_ranges(
    options: ColumnOptions, names: list[str], may_lack: bool = False
) -> dict[int, tuple[float, float]]:
    """The least and the greatest possible value of each column that has been given them."""
    chosen = {}
    for wish in options.ranges or ():
        name, _, ends = wish.rpartition("=")
        try:
            first, last = ends.split(":")
            low, high = float(first or -math.inf), float(last or math.inf)
        except ValueError:
            low = high = math.nan
        if not low <= high:
            raise AbpError(
                f"--range {wish}: it is no range. Write NAME=LOW:HIGH, such as rh=0:100."
            )
        if not may_lack or match([name], names)[0] is not None:
            chosen[places_of("--range", [name], names)[0]] = low, high
    return chosen


def longest_gap(text: str, chronology: Chronology) -> float:
    """The number of steps that `--max-gap` allows."""
    parts = re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*([A-Za-z]*)\s*", text)
    if parts and not parts[2]:
        return float(parts[1])
    units = [x for name, x in _SECONDS.items() if parts and re.fullmatch(name, parts[2].lower())]
    if not (parts and units):
        raise AbpError(f"--max-gap {text}: it is no length. Give a number of steps, or such as 6h.")
    if not chronology.is_dated:
        raise AbpError(f"--max-gap {text}: this time has no dates. Give a number of steps.")
    return float(parts[1]) * units[0] / chronology.step
