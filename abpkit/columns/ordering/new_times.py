"""Spell new times as a column spells its own."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns.frames import as_numbers
from abpkit.columns.ordering import forms, parts, spellings
from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.timing import Timing
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series


def spelled_times(columns: Columns, name: str, seconds: Array, timing: Timing) -> Any:
    """The cells of one of the time's columns."""
    import pandas

    cells = columns[name].dropna()
    if cells.dtype.kind in "iuf" and not timing.is_dated:
        return seconds.round().astype(cells.dtype) if (cells % 1 == 0).all() else seconds.round(9)
    if cells.dtype.kind == "m":
        return pandas.to_timedelta(seconds, "s").astype(cells.dtype)
    is_fine = (timing.seconds % 1 != 0).any()
    stamps = pandas.to_datetime(
        (seconds * 1e6).round() if is_fine else seconds.round() * 1e6, unit="us"
    )
    if hasattr(cells.dtype, "freq"):
        return stamps.to_period(cells.dtype.freq)
    if cells.dtype.kind == "M":
        zone = getattr(cells.dtype, "tz", None)
        return (stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps).astype(cells.dtype)
    code = next((code for code, own in timing.roles.items() if own == name), None)
    if code:
        return _as_a_part(cells, code, stamps, "%M" in timing.roles)
    if cells.dtype.kind in "iuf":
        digits = spellings.digits_of(cells.to_numpy(float))
        unix_times = seconds / spellings.UNIX_TIMES.get(digits, np.nan)
        if cells.min() <= unix_times[0] <= cells.max():
            return unix_times
        return stamps.strftime(spellings.COMPACT.get(digits, "%Y")).astype(float)
    return _as_text(cells.astype(str).str.strip(), stamps, timing.forms[name])


def _as_a_part(cells: "Series", code: str, stamps: Any, has_minutes: bool) -> Any:
    old = parts.part_numbers(cells)
    if np.isnan(as_numbers(cells)).all():
        return stamps.strftime("%b" if cells.astype(str).str.len().max() == 3 else "%B")
    numbers = np.asarray(stamps.quarter if code == "%q" else stamps.strftime(code), float)
    if code == "%Y" and old.max() < 100:
        numbers = numbers % 100
    elif code == "%H" and not has_minutes:
        is_packed = parts.is_hours_and_minutes(old)
        numbers = np.asarray(
            100 * numbers + stamps.minute if is_packed else numbers + stamps.minute / 60
        )
    if cells.dtype.kind in "iuf":
        return numbers.astype(cells.dtype)
    width = cells.astype(str).str.strip().str.len().min()
    return [f"{number:g}".zfill(width) for number in numbers]


def _as_text(cells: "Series", stamps: Any, form: str | None) -> Any:
    import pandas

    model = cells.iloc[0]
    if form == spellings.QUARTERS:
        pairs = zip(stamps.year, stamps.quarter, strict=True)
        return [re.sub(r"[Qq]\d", f"Q{n}", re.sub(r"\d{4}", str(year), model)) for year, n in pairs]
    if form in (None, spellings.ISO):
        with_years = (x for x in forms.forms_of(model) if x.startswith("%Y"))
        form = next(with_years, forms.clock_form(model) or "")
    assert form is not None
    if zone := "%z" in form and re.search(r"Z$|[+-]\d\d:?\d\d$", model):
        stamps = stamps + pandas.Timestamp(f"2000-01-01T00:00{zone[0]}").utcoffset()
        form = form.replace("%z", zone[0])
    text = pandas.Series(stamps.strftime(form))
    if fraction := "%f" in form and re.search(r":\d\d[.,](\d+)", model):
        text = text.str.replace(rf"(:\d\d[.,]\d{{{len(fraction[1])}}})\d*", r"\1", regex=True)
    if cells.str.contains(r"(?<![0-9:.,])[0-9](?![0-9])").any():
        text = text.str.replace(re.compile(r"(?<![0-9:])0(?=[0-9](?![0-9]))"), "", regex=True)
    return text.to_numpy(object)
