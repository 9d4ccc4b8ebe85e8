"""Read the time from the columns that give it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.frames import as_numbers
from abpkit.columns.ordering import parts, spellings
from abpkit.columns.ordering.parts import Columns, Roles
from abpkit.columns.ordering.spellings import DAY, YEAR, Dates
from abpkit.media.names import match
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, TwoReadings, unknown_name

if TYPE_CHECKING:
    from pandas import Series

Forms = dict[str, str | None]  # The format of each column, where it is known.


@dataclass(frozen=True)
class Timing:
    """wishes: as `--time` would give them, each a name or NAME=FORMAT. names: those columns.

    seconds: [rows], since 1970 if it `is_dated`. Else it is in seconds only if it `is_a_duration`.
    roles: the columns that hold one part each. year: its length in this calendar.
    doubt: another reading that is as plausible.
    """

    wishes: list[str]
    names: list[str]
    seconds: Array
    is_dated: bool
    is_a_duration: bool = False
    roles: Roles = field(default_factory=dict)
    year: float = YEAR
    doubt: TwoReadings | None = None

    @property
    def is_unread(self) -> Array:
        return ~np.isfinite(self.seconds)

    @property
    def forms(self) -> Forms:
        return dict(zip(self.names, (split_wish(wish)[1] for wish in self.wishes), strict=True))

    def is_empty(self, columns: Columns) -> Array:
        """Whether each row lacks its time, or a part of it."""
        return np.any([columns[name].isna().to_numpy() for name in self.names], 0) & self.is_unread

    def complaint(self, columns: Columns) -> str:
        """About the first row whose time cannot be read."""
        is_spelled = self.is_unread & ~self.is_empty(columns)
        row = int((is_spelled if is_spelled.any() else self.is_unread).argmax())
        cells = [columns[name].iloc[row : row + 1].dropna().tolist() for name in self.names]
        spelled = " ".join(str(cell) for own in cells for cell in own)[:60]
        fault = f"cannot be read: '{spelled}'" if all(cells) else "is empty"
        return f"in data row {row + 1:,}, the time ({', '.join(self.names)}) {fault}"


def split_wish(wish: str) -> tuple[str, str | None]:
    """The name and any format in NAME=FORMAT."""
    name, *given = re.split(r"=(?=.*%[A-Za-z]|ISO)", wish, maxsplit=1)
    return name, given[0] if given else None


def with_format(wishes: Sequence[str], form: str | None) -> list[str]:
    """The wishes with `--time-format`, which has a piece for each column or is all the first's."""
    if not form:
        return list(wishes)
    pieces = form.split(" ", len(wishes) - 1)
    given = [f"{split_wish(wish)[0]}={piece}" for wish, piece in zip(wishes, pieces, strict=False)]
    return given + list(wishes[len(given) :])


def read_timing(columns: Columns, wishes: Sequence[str]) -> Timing:
    """The time that some columns give. Each is a date, a time of day, or one part of either."""
    forms = _forms_by_column(columns, wishes)
    names = list(forms)
    first = columns[names[0]]
    if first.isna().all():
        return Timing(list(wishes), names, np.full(len(first), np.nan), False)
    if len(names) == 1 and (undated := _undated(first, names[0], forms[names[0]])):
        return undated
    clock = next((x for x in names if len(names) > 1 and _is_a_clock(columns[x], forms[x])), None)
    date_name = next((x for x in names if x != clock and _holds_dates(columns[x], forms[x])), None)
    others = [name for name in names if name not in (clock, date_name)]
    roles = _roles(columns, {name: forms[name] for name in others}, date_name is not None)
    time_of_day = (
        spellings.read_clock(columns[clock]) if clock else parts.clock_from(roles, columns)
    )
    if date_name is not None:
        dates = _dates(columns[date_name], date_name, forms[date_name], time_of_day)
    elif roles.keys() - set(parts.CLOCK_PARTS):
        dates = Dates(parts.date_from(roles, columns))
    else:
        dates = Dates(np.zeros(len(first)))
    seconds = dates.seconds // DAY * DAY if clock else dates.seconds
    if not np.nansum(seconds % DAY):  # Otherwise the date has its own time of day.
        seconds = seconds + time_of_day
    named = parts.named_parts(columns, others)
    forms |= {name: None if named.get(code) == name else code for code, name in roles.items()}
    if date_name is not None:
        forms[date_name] = dates.form or forms[date_name]
    timing = Timing(_wishes(forms), names, seconds, True, roles=roles, year=dates.year)
    if date_name is None or dates.rival is None:
        return timing
    cell = columns[date_name].dropna().iloc[0]
    doubt = f"in column '{date_name}', {cell} could be {dates.form} or {dates.rival}"
    both = (_as_options(forms | {date_name: form}) for form in (dates.form, dates.rival))
    return replace(timing, doubt=TwoReadings(doubt, *both))


def _wishes(forms: Forms) -> list[str]:
    return [f"{name}={form}" if form else name for name, form in forms.items()]


def _as_options(forms: Forms) -> list[str]:
    return [word for wish in _wishes(forms) for word in ("--time", wish)]


def _forms_by_column(columns: Columns, wishes: Sequence[str]) -> Forms:
    forms: Forms = {}
    for name, form in map(split_wish, wishes):
        if (place := match([name], list(columns))[0]) is None:
            raise unknown_name("--time", name, columns, "The columns")
        forms[list(columns)[place]] = form
    return forms


def _undated(cells: "Series", name: str, form: str | None) -> Timing | None:
    """The time of one column that has no dates: a clock, a duration or a plain number."""
    if _is_a_clock(cells, form):
        clock = spellings.read_clock(cells)
        earlier = np.maximum.accumulate(np.where(np.isnan(clock), 0, np.arange(len(clock))))
        days_passed = np.cumsum(np.diff(clock[earlier], prepend=clock[0]) < -DAY / 2)
        return Timing([name], [name], clock + DAY * days_passed, False, is_a_duration=True)
    if form is None and spellings.holds_durations(cells):
        return Timing([name], [name], spellings.read_durations(cells), False, is_a_duration=True)
    if form is None and _mostly_numbers(cells):
        numbers = as_numbers(cells)
        return None if spellings.read_stamps(numbers) else Timing([name], [name], numbers, False)
    return None


def _is_a_clock(cells: "Series", form: str | None) -> bool:
    return (form is None or form.startswith(("%H", "%I"))) and spellings.holds_a_clock(cells)


def _mostly_numbers(cells: "Series") -> bool:
    if spellings.holds_dates(cells):
        return False
    return bool(np.isfinite(parts.part_numbers(cells.dropna().iloc[:100])).mean() > 0.5)


def _holds_dates(cells: "Series", form: str | None) -> bool:
    """Whether a column has whole dates, and not one part of each."""
    if form:
        return form not in (*parts.PARTS, *parts.SAME_PARTS)
    return not _mostly_numbers(cells) or bool(spellings.read_stamps(as_numbers(cells)))


def _dates(cells: "Series", name: str, form: str | None, time_of_day: Array) -> Dates:
    try:
        if not _mostly_numbers(cells):
            return spellings.read_dates(cells, form, time_of_day)
        stamps = spellings.read_stamps(as_numbers(cells), form)
    except (ValueError, re.error) as error:
        raise AbpError(f"--time {name}={form}: {error}. Write such as %d/%m/%Y.") from error
    return stamps or Dates(np.full(len(cells), np.nan), form)


def _roles(columns: Columns, forms: Forms, has_a_date: bool) -> Roles:
    """The part that each of some columns holds: by its format, or its name, or its place."""
    given = {parts.SAME_PARTS.get(form, form): name for name, form in forms.items() if form}
    named = parts.named_parts(columns, [name for name, form in forms.items() if not form])
    return parts.with_unnamed(named | given, columns, list(forms), has_a_date)
