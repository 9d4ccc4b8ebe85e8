"""What a model keeps of a log."""

import math
from dataclasses import dataclass

from abpkit.columns.ordering.options import LogOptions
from abpkit.columns.ordering.spellings import ISO
from abpkit.columns.ordering.timeline import Timeline
from abpkit.columns.schema import TableSchema
from abpkit.media.base import Request

MOST_STATIONS = 4096


@dataclass(frozen=True, kw_only=True)
class LogSchema(TableSchema):
    """A table's schema, with the columns that place its rows. A data set has `variables`.

    is_unstacked: each series of DATA is modelled as a column of its own.
    is_spread: rows that share a time follow one another within it.
    """

    time: list[str]
    by: list[str]
    timeline: Timeline
    variables: list[str] | None
    is_unstacked: bool = False
    is_spread: bool = False

    def fits(self, shape: tuple[int, ...]) -> bool:
        timeline = self.timeline
        return (
            super().fits(shape)
            and len(timeline.stations) <= MOST_STATIONS
            and all(0 < x < math.inf for x in (timeline.step, *timeline.frequencies))
        )

    def findings(self) -> list[tuple[str, str]]:
        names = (wish.removesuffix(f"={ISO}") or "The unnamed column" for wish in self.time)
        time = ", ".join(names) or "The rows' order"
        found = [("Time", f"{time}, with a step of {self.timeline.spelled_step()}")]
        if self.by:
            found.append(("Series", f"Told apart by {', '.join(self.by)}"))
        return found + super().findings()


LogRequest = Request[LogOptions, LogSchema]
