"""Find the dates of a series' files: in a time coordinate, in their metadata, or in their names."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from abpkit.datasets.axes import SOLAR_YEAR
from abpkit.runtime.arrays import Array

EPOCH = datetime(1970, 1, 1)
# In lower case, as ACDD, NASA, USGS and ESA name them.
MEASURED_AT = (
    "time_coverage_start",
    "rangebeginningdate",
    "date_acquired",
    "acquisition_date",
    "acquisitiondatetime",
    "sensing_time",
    "start_time",
    "start_date",
)
PERHAPS_MEASURED_AT = ("date", "time", "datetime", "tifftag_datetime")  # Or when it was written.

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTH = r"(?P<month>0[1-9]|1[0-2])"
_DAY = r"(?P<day>0[1-9]|[12]\d|3[01])"
_ORDINAL = r"(?P<ordinal>00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])"
_CLOCK = r"(?P<hour>[01]\d|2[0-3])(?:[-:]?(?P<minute>[0-5]\d)(?:[-:]?[0-5]\d)?)?"
_AFTER_AN_ORDINAL = rf"(?:(?:\.(?=\d{{4}}\.)|(?=\d{{6}}(?!\d))){_CLOCK}|(?:19|20)\d{{5}})"
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {x[:n]: m for m, x in enumerate(_MONTHS.split(), start=1) for n in (9, 4, 3)}
_MONTH_NAME = rf"(?i:(?<![a-z])(?P<name>{'|'.join(_MONTH_NUMBERS)})(?![a-z]))"
# From the most exact to the least.
SPELLINGS = [
    re.compile(rf"(?<!\d){spelling}(?!\d)")
    for spelling in (
        rf"{_YEAR}(?P<mark>[-_./:]){_MONTH}(?P=mark){_DAY}(?:[T _]{_CLOCK})?",
        rf"{_YEAR}{_MONTH}{_DAY}(?:(?:T|[-_.](?=\d{{4}}(?:\d\d)?(?!\d)))?{_CLOCK})?",
        rf"(?:L[COTEM]\d{{7}})?{_YEAR}[-_./]?{_ORDINAL}{_AFTER_AN_ORDINAL}?",
        rf"(?:(?P<day>[0-3]?\d)[-_ .]?)?{_MONTH_NAME}[-_ .]?{_YEAR}",
        rf"{_YEAR}[-_ ./]?{_MONTH_NAME}(?:[-_ .]?{_DAY})?",
        rf"{_YEAR}[-_./]?{_MONTH}",
        _YEAR,
    )
]
_BETWEEN_THE_ENDS = ("_", "-", "_to_", "-to-", "to")
_LANDSAT = re.compile(r"L[COTEM]0\d_")  # Its second date is that of processing, and ends no range.

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Dates:
    """Each file's `days` since 1970, the length of any `year`, and their `source` for a note."""

    days: list[Array]
    year: float | None
    source: str

    @classmethod
    def single(cls, days: Sequence[float], source: str) -> "Dates":
        return cls([np.array([day]) for day in days], SOLAR_YEAR, source)

    @property
    def n_distinct(self) -> int:
        return len(np.unique(np.concatenate(self.days)))

    def announce(self) -> None:
        days = np.concatenate(self.days)
        span = ""
        if self.year == SOLAR_YEAR:
            first, last = np.floor([days.min(), days.max()]).astype(int).astype("datetime64[D]")
            span = f", from {first} to {last}"
        log.info(f"The {len(self.days):,} files are dated by {self.source}{span}.")


@dataclass(frozen=True)
class Mention:
    """A date in a text, and where it is spelled."""

    day: float
    start: int
    end: int


def _mentions(spelling: re.Pattern[str], text: str) -> list[Mention]:
    found = []
    for match in spelling.finditer(text):
        parts = {key: int(x) for key, x in match.groupdict().items() if x and x.isdecimal()}
        if name := match.groupdict().get("name"):
            parts["month"] = _MONTH_NUMBERS[name.lower()]
        later = timedelta(days=parts.pop("ordinal", 1) - 1)
        try:
            moment = datetime(**{"month": 1, "day": 1} | parts) + later  # type: ignore[arg-type]
        except ValueError:  # Such as the 30th of February.
            continue
        found.append(Mention((moment - EPOCH) / timedelta(days=1), *match.span()))
    return found


def days_in(texts: Sequence[str]) -> list[float] | None:
    """A date for each text, spelled alike in all. Of several, the first that is not constant."""
    for spelling in SPELLINGS:
        mentions = [_mentions(spelling, text) for text in texts]
        for place in range(min(map(len, mentions))):
            starts = [own[place].day for own in mentions]
            if len(set(starts)) > 1 or len(texts) == 1:
                return _middles(texts, [own[place:] for own in mentions]) or starts
    return None


def _middles(texts: Sequence[str], mentions: list[list[Mention]]) -> list[float] | None:
    """The middles of the ranges that the texts spell, if all do and none reaches into the next."""
    ranges = []
    for text, (first, *others) in zip(texts, mentions, strict=True):
        is_joined = others and text[first.end : others[0].start] in _BETWEEN_THE_ENDS
        if not is_joined or others[0].day < first.day or _LANDSAT.search(text):
            return None
        ranges.append((first.day, others[0].day))
    starts, ends = np.unique(ranges, axis=0).T
    if (ends[:-1] > starts[1:] + 1).any():
        return None
    return [(start + end) / 2 for start, end in ranges]


def _from_metadata(metadata: Sequence[Mapping[Any, Any]], keys: Sequence[str]) -> Iterator[Dates]:
    lowered = [{str(key).lower(): value for key, value in own.items()} for own in metadata]
    for key in keys:
        if days := days_in([str(own.get(key, "")) for own in lowered]):
            yield Dates.single(days, f"their '{key}'")


def choose_dates(
    coordinates: Dates | None, metadata: Sequence[Mapping[Any, Any]], names: Sequence[str]
) -> Dates | None:
    """The dates of files that have one each, from the first source that best tells them apart."""
    sources = [coordinates] if coordinates else []
    sources += _from_metadata(metadata, MEASURED_AT)
    if days := days_in(names):
        sources.append(Dates.single(days, "their names"))
    sources = [dates for dates in sources if dates.n_distinct > 1 or len(names) == 1]
    sources = sources or list(_from_metadata(metadata, PERHAPS_MEASURED_AT))
    return max(sources, key=lambda dates: dates.n_distinct, default=None)
