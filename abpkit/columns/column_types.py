"""Tell from its cells what kind a column is."""

import re
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns import codes, dates, detection
from abpkit.columns.column import KEPT, MOST_KEYS, TICK_BOX, WORDS, Column
from abpkit.media.markers import warn_of_markers
from abpkit.media.names import key_of
from abpkit.plan.quantities import ANGLE, BOUNDED, CENSORED, POSITIVE, TOTAL, is_often_zero
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.signals import angles

if TYPE_CHECKING:
    from pandas import Series

MOST_LEVELS, MOST_NAMED_LEVELS = 100, 1000  # Inferred, and where --type asks for a category.
FEW_VALUES = 12
COMPASS_POINTS = 37
MOST_LIMITS = 200
SKEWED = 1.0
_NOTES = re.compile(r"(?<![a-z])(comments?|notes?|remarks?|description)(?![a-z])", re.IGNORECASE)
_KEYS = re.compile(r"(?<![a-z])(id|key|index)$|^unnamed: 0$|^$", re.IGNORECASE)
_LADDERS = (
    ("low", "medium", "high"),
    ("small", "medium", "large"),
    ("poor", "fair", "good", "very good", "excellent"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("strongly disagree", "disagree", "neutral", "agree", "strongly agree"),
)


def describe_column(name: str, cells: "Series", kind: str | None) -> Column:
    """The type and the range of a column. The user may have chosen its `kind`."""
    present = cells.dropna()
    is_categorical = hasattr(cells.dtype, "categories")
    present = present if is_categorical else present.infer_objects()
    if (
        present.dtype.kind == "O"
        and not is_categorical
        and all(isinstance(x, Decimal) for x in present)
    ):
        present = present.astype(float)
    numeric = present.dtype.kind in "iuf"
    if present.empty or kind in KEPT:
        return Column(name, kind or "text", numeric)
    if kind == TICK_BOX:
        return _of_ticks(name, present, numeric)
    if kind in (None, "date") and not is_categorical and (form := dates.find_format(present, name)):
        column = Column(
            name, "date", numeric, date_format=form, offsets=dates.find_offsets(present, form)
        )
        return _measured(column, column.quantities(present))
    could_be_measured = kind in (None, "real", "skewed", CENSORED)
    if could_be_measured and not (numeric or is_categorical) and detection.has_limits(present):
        return _with_limits(name, present, None if kind == CENSORED else kind)
    if kind == CENSORED:
        raise AbpError(f"--type {name}={kind}: it has no cell such as <0.5. Choose another type.")
    if kind == "date" or (kind not in (None, "ordered", *WORDS) and not numeric):
        raise AbpError(f"--type {name}={kind}: it holds '{present.iloc[0]}'. Choose another type.")
    if not numeric or kind in WORDS or (kind is None and present.nunique() == 2 < len(present) / 4):
        return _of_levels(name, present, kind, numeric)
    quantities = present.to_numpy(float)
    if not np.isfinite(quantities).all():
        raise AbpError(f"column '{name}' holds infinite values. Make them gaps.")
    if kind is None and codes.names_things(name, quantities):
        return _of_levels(name, present, None, numeric)
    warn_of_markers(name, quantities)
    if kind == ANGLE or (kind is None and angles.seems_an_angle(name, quantities)):
        return _of_angles(name, quantities)
    if kind in (POSITIVE, BOUNDED):
        kind = "skewed" if _skewness(quantities) > SKEWED else "real"
    kind = kind or _kind_of_numbers(name, quantities, len(cells))
    return (
        Column(name, kind, True)
        if kind in KEPT
        else _measured(Column(name, kind, True), quantities)
    )


def describe_numbers(name: str, values: Array, is_plain: bool) -> Column:
    """A column for derived numbers. If it `is_plain`, its logarithm is never modelled."""
    is_skewed = not is_plain and _skewness(values) > SKEWED
    column = _measured(Column(name, "skewed" if is_skewed else "real", True), values)
    return replace(column, values=[])


def as_a_key(column: Column, cells: "Series", as_a_date: bool) -> Column:
    """A kept column with quantities for its cells, so that a rule can name it.

    as_a_date: try that first. It is slow, and of use only beside other dates.
    """
    present = cells.dropna()
    if present.empty:
        return column
    if as_a_date and (form := dates.find_format(present, column.name)):
        dated = replace(column, date_format=form, offsets=dates.find_offsets(present, form))
        return _measured(dated, dated.quantities(present))
    distinct = present.drop_duplicates().tolist()
    is_plain = all(isinstance(cell, str | int | float) for cell in distinct)
    if not is_plain or len(distinct) > min(MOST_KEYS, len(present) / 2):
        return column
    levels = list({key_of(cell): cell for cell in distinct[::-1]}.values())
    return replace(column, levels=levels, high=len(levels) - 1.0, step=1.0)


def _of_ticks(name: str, present: "Series", numeric: bool) -> Column:
    marks = _of_levels(name, present, "category", numeric).levels
    if len(marks) > 1:
        raise AbpError(f"--type '{name}={TICK_BOX}': it has several marks. Choose another type.")
    return Column(name, TICK_BOX, numeric, [*marks, ""], high=1.0, step=1.0)


def _of_angles(name: str, values: Array) -> Column:
    column = _measured(Column(name, ANGLE, True, turn=angles.turn_of(values)), values)
    distinct = np.unique(values)
    is_compass = len(distinct) <= min(COMPASS_POINTS, len(values) / 8)
    return replace(column, values=distinct.tolist() if is_compass else [])


def _with_limits(name: str, present: "Series", kind: str | None) -> Column:
    numbers, sides = detection.readings_of(present)
    rough = np.where((sides < 0) & (numbers > 0), numbers / 2, numbers)
    kind = kind or ("skewed" if _skewness(rough) > SKEWED / 2 else "real")
    column = _measured(Column(name, kind, False), rough)
    centre, scale = detection.fit_normal(column.encode(numbers), sides)
    limits = Counter(zip(numbers[sides != 0].tolist(), sides[sides != 0].tolist(), strict=True))
    column = replace(
        column,
        step=_measured(column, numbers).step,
        values=[],
        centre=column.centre + column.scale * centre,
        scale=column.scale * scale,
        limits=[list(limit) for limit, _ in limits.most_common(MOST_LIMITS)],
        decimal_mark=detection.decimal_mark(present),
    )
    low, high = column.rounded(np.quantile(column.standing_for(numbers, sides), [0, 1])).tolist()
    return replace(column, low=low if column.shift is None else max(low, column.low / 2), high=high)


def _of_levels(name: str, present: "Series", kind: str | None, numeric: bool) -> Column:
    counts = Counter[str]()
    spellings = dict[str, Any]()
    tally = Counter(present.tolist())
    for value, count in tally.most_common():  # Of equals, the earlier comes first.
        counts[key := key_of(value)] += count
        spellings.setdefault(key, value if isinstance(value, str | int | float) else str(value))
    keys = [key for key, _ in counts.most_common()]
    if kind is None and not hasattr(present.dtype, "categories"):
        wordy = np.mean([len(key.split()) for key in keys])
        if _NOTES.search(name) or len(keys) > min(MOST_LEVELS, max(len(present) / 2, 2)):
            return Column(
                name, "text" if wordy > 2 or _NOTES.search(name) else "identifier", numeric
            )
    if len(keys) > MOST_NAMED_LEVELS:
        raise AbpError(
            f"column '{name}' has over {MOST_NAMED_LEVELS} levels. Give --type '{name}=text'."
        )
    ladders = (
        [[key_of(x) for x in present.cat.categories]]
        if getattr(present.dtype, "ordered", False)
        else _LADDERS
    )
    ladder = next((steps for steps in ladders if set(keys) <= set(steps)), None)
    if kind == "ordered" or (kind is None and ladder and len(keys) > 2):
        ordered = [spellings[key] for key in sorted(keys, key=ladder.index if ladder else str)]
        column = Column(name, "ordered", numeric, ordered)
        return _measured(column, column.quantities(present))
    kind = WORDS[len(keys) != 2]
    levels = [spellings[key] for key in keys]
    return Column(name, kind, numeric, levels, high=len(keys) - 1.0, step=1.0)


def _skewness(values: Array) -> float:
    return float((((values - values.mean()) / (values.std() or 1)) ** 3).mean())


def _kind_of_numbers(name: str, values: Array, rows: int) -> str:
    distinct = np.unique(values)
    whole = (values % 1 == 0).all()
    if whole and distinct[0] >= 2**53 / 100 and 2**53 < distinct[-1] < 2**64:  # Too exact a number.
        return "identifier"
    if whole and len(distinct) == rows > 5 and (_KEYS.search(name) or (np.diff(values) == 1).all()):
        return "identifier"
    if 2 < len(distinct) <= min(FEW_VALUES, len(values) / 4):
        return (
            "count" if whole and distinct[0] == 0 and _skewness(values) > SKEWED / 2 else "ordered"
        )
    if len(distinct) > 2 and is_often_zero(values):
        return "heaped"
    return (
        "count"
        if whole and distinct[0] in (0, 1)
        else "skewed"
        if _skewness(values) > SKEWED
        else "real"
    )


def _measured(column: Column, values: Array) -> Column:
    distinct = np.unique(values)
    low = float(values.min())
    shift = None
    is_few = len(distinct) <= FEW_VALUES and (
        len(values) > 4 * len(distinct) or column.kind == "ordered"
    )
    is_few &= column.kind != TOTAL
    is_skewed = column.kind in ("heaped", "count") and not is_few and _skewness(values) > SKEWED
    if (is_skewed or column.kind == "skewed") and len(distinct) > 1:
        shifts = [share * (values.mean() - low) - low for share in (4, 2, 1, 0.5, 0.25)] + [0.0] * (
            low > 0
        )
        shift = float(min(shifts, key=lambda x: abs(_skewness(np.log(values + x)))))
    seen = values if shift is None else np.log(values + shift)
    steps = (1, 1 / 1440, 1 / 86400) if column.date_format else [10.0**-n for n in range(7)]
    step = next(
        (
            x
            for x in steps
            if np.abs(distinct / x - (distinct / x).round()).max() < 1e-3
            and x <= (np.ptp(distinct) or x)
        ),
        0.0,
    )
    return replace(
        column,
        low=low,
        high=float(values.max()),
        deviation=float(values.std()) or 1.0,
        step=float(step),
        values=distinct.tolist() if is_few else [],
        shift=shift,
        centre=float(seen.mean()),
        scale=float(seen.std()) or 1.0,
    )
