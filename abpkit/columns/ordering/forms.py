"""The formats, in strptime's codes, that could have written a date."""

import itertools
import re
from collections.abc import Iterator

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_WEEKDAYS = "mon|tue|wed|thu|fri|sat|sun"
_CLOCK = re.compile(
    r"(?<![0-9])[0-9]{1,2}(?P<mark>:|h|(?<=[ T][0-9][0-9])\.(?=[0-9]{2}(\.[0-9]{2})?$))[0-9]{2}"
    r"(?P<seconds>(?P=mark)[0-9]{2})?(?P<fraction>[.,][0-9]{1,9})?(?P<half> ?[AaPp][Mm])?"
    r"(?P<zone> ?(Z|[+-][0-9]{2}:?[0-9]{2}))?"
)
_ITEM = re.compile(r"[0-9]+|[^\W\d_]{3,}|.")
_PACKED = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_PACKED_CLOCKS = {2: "%H", 4: "%H%M", 6: "%H%M%S"}
# The orders in which people write a date's parts. Of those that fit, the first is the likeliest.
_ORDERS = ("dmy", "mdy", "ymd", "my", "ym", "dm", "md", "yj")
_CLOCK_PLACE = "\0"


def clock_form(cell: str) -> str | None:
    """The format of the time of day in a cell, if it has one."""
    if not (clock := _CLOCK.search(cell)):
        return None
    form = ("%I" if clock["half"] else "%H") + clock["mark"] + "%M"
    if clock["seconds"]:
        form += clock["mark"] + "%S"
    if clock["fraction"]:
        form += clock["fraction"][0] + "%f"
    for name, code in (("half", "%p"), ("zone", "%z")):
        if clock[name]:
            form += " " * clock[name].startswith(" ") + code
    return form


def forms_of(cell: str) -> Iterator[str]:
    """Each format that suits the shape of one cell."""
    clock = clock_form(cell) or ""
    items = _ITEM.findall(_CLOCK.sub(_CLOCK_PLACE, cell, count=1))
    numbers = [place for place, item in enumerate(items) if _is_a_part(item)]
    if numbers and len(items[numbers[0]]) in _PACKED and len(numbers) <= 2:
        choices = [[_PACKED[len(items[numbers[0]])]]]
        choices += [[_PACKED_CLOCKS.get(len(items[place]), "")] for place in numbers[1:]]
        spellings = list(itertools.product(*choices))
    else:
        parts = [items[place] for place in numbers]
        fitting = (order for order in _ORDERS if len(order) == len(parts))
        spellings = [tuple(map(_code, order, parts)) for order in fitting]
    literal = [_literal(item, clock) for item in items]
    for codes in filter(all, spellings):
        by_place = dict(zip(numbers, codes, strict=True))
        yield "".join(by_place.get(place, text) for place, text in enumerate(literal))


def _is_a_part(item: str) -> bool:
    return item.isdigit() or bool(re.match(MONTHS, item, re.IGNORECASE))


def _code(role: str, item: str) -> str:
    """The code of an item as a day, a month, a year or a year's day. It is "" if it is none."""
    if not item.isdigit():
        return ("%b" if len(item) == 3 else "%B") * (role == "m")
    if role == "y":
        return {2: "%y", 4: "%Y"}.get(len(item), "")
    return f"%{role}" * (len(item) == 3 if role == "j" else len(item) <= 2)


def _literal(item: str, clock: str) -> str:
    if re.match(_WEEKDAYS, item, re.IGNORECASE):
        return "%a" if len(item) == 3 else "%A"
    return clock if item == _CLOCK_PLACE else item.replace("%", "%%")
