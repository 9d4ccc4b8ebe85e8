"""Give each row its place on a grid of even steps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from abpkit.columns.ordering.series import Ordering
from abpkit.columns.ordering.spellings import DAY, HOUR, YEAR
from abpkit.runtime.arrays import Array

LONGEST_BREAKS = (256, 16, 2)  # In steps. A longer one is shortened, so that the grid stays small.
MOST_STEPS_A_ROW = 8
FEWEST_SHARED_STEPS = 50
TICKS_A_STEP = 1024
UNEVEN = 0.25  # In an uneven log, a larger share of the waits
OFF_THE_GRID = 0.2  # lie so far from a whole number of steps.


@dataclass(frozen=True)
class Timeline:
    """step: in seconds, or in the unit of a time that is not dated.

    stations: those that share one clock. Separate histories have none, and share one model.
    frequencies: of the clock's harmonics, in cycles a second. period: of its season, in steps.
    tick: the unit in which `places` gives times. At 0, that is a second, and only for dates.
    """

    step: float
    stations: list[str]
    frequencies: list[float]
    period: int
    is_dated: bool
    tick: float = 0.0

    @classmethod
    def of(cls, ordering: Ordering) -> Self:
        seconds = ordering.timing.seconds
        step = usual_step(ordering)
        n_series = len(ordering.labels)
        n_steps = len(np.unique(_snapped(seconds, step)))
        is_long = n_steps >= max(FEWEST_SHARED_STEPS, n_series)
        on_one_clock = n_series > 1 and is_long and 3 * len(seconds) > max(n_series, 4) * n_steps
        stations = ordering.labels if on_one_clock else []
        tick = max(step / TICKS_A_STEP, np.abs(seconds).max() / 2**60)
        if not ordering.timing.is_dated:
            return cls(step, stations, [], 0, False, tick)
        span = np.ptp(seconds) + step
        year = ordering.timing.year
        harmonics = {DAY: 4, 7 * DAY: 2, year: 2}
        cycles = [
            cycle
            for cycle in harmonics
            if 2.5 * step < cycle and span >= (0.95 if cycle == year else 3) * cycle
        ]
        frequencies = [
            order / cycle
            for cycle in cycles
            for order in range(1, harmonics[cycle] + 1)
            if 2.05 * step * order < cycle
        ]
        period = round(cycles[0] / step) if cycles else 0
        return cls(step, stations, frequencies, period, True, tick)

    def places(self, ordering: Ordering, stations: Array) -> Array:
        """[rows, 4]: the step, the station, the steps since its history began, and the tick."""
        seconds = ordering.timing.seconds
        elapsed = elapsed_times(ordering, self.step)
        if self.stations:
            elapsed = _snapped(elapsed, self.step) * self.step
        histories = np.zeros_like(ordering.series) if self.stations else ordering.series
        order = np.lexsort((elapsed, histories))
        begins = np.diff(histories[order], prepend=-1) != 0
        waits = np.diff(elapsed[order], prepend=0)
        # Rows that are closer than a step still get one each, unless their time is the same.
        strides = np.where(begins, 1, np.maximum(np.round(waits / self.step), waits > 0))
        if self.tick and _are_uneven(waits[~begins] / self.step):
            strides = _keeping_time(np.where(begins, 1, waits / self.step), begins)
        for longest in LONGEST_BREAKS:
            if np.minimum(strides, longest).sum() <= MOST_STEPS_A_ROW * np.count_nonzero(strides):
                break
        steps = np.minimum(strides, longest).astype(np.int64).cumsum() - 1
        ages = steps - np.maximum.accumulate(np.where(begins, steps, 0))
        places = np.empty((len(order), 4), np.int64)
        places[order, 0] = steps
        places[:, 1] = stations
        places[order, 2] = ages
        places[:, 3] = np.round(seconds / (self.tick or 1)) * bool(self.tick or self.is_dated)
        return places

    def spelled_step(self) -> str:
        units = {"year": YEAR, "month": YEAR / 12, "day": DAY, "hour": HOUR, "minute": 60}
        if not self.is_dated:
            return f"{self.step:.3g}"
        name, unit = next(
            (pair for pair in units.items() if self.step >= 0.99 * pair[1]), ("second", 1)
        )
        count = f"{self.step / unit:.2g}"
        return f"{count} {name}{'s' * (count != '1')}"


def usual_step(ordering: Ordering) -> float:
    """That of a regular log, of which rows may be absent, or else the usual wait between rows."""
    order = ordering.order
    waits = np.diff(ordering.timing.seconds[order])
    waits = waits[(np.diff(ordering.series[order]) == 0) & (waits > 0)]
    if not len(waits):
        return 1.0
    short, median = np.quantile(waits, [0.2, 0.5], method="lower")
    if np.isclose(waits / short, np.round(waits / short)).mean() > 0.9:
        return float(short)
    # A mean, as months differ in length, and as loggers' clocks waver.
    return float(waits[(waits > 0.75 * median) & (waits < 1.25 * median)].mean())


def _are_uneven(waits: Array) -> bool:
    return bool((np.abs(waits - np.round(waits)) > OFF_THE_GRID).sum() > UNEVEN * len(waits))


def _keeping_time(waits: Array, begins: Array) -> Array:
    """Strides by which a row that is pushed to a later step delays only those close behind it."""
    least = (waits > 0).astype(float)
    needed = least.cumsum()
    # A new history owes nothing to the last, so each is put beyond the reach of any delay.
    times = np.round((waits + len(waits) * begins).cumsum())
    steps = np.maximum.accumulate(times - needed) + needed
    return np.where(begins, 1, np.diff(steps, prepend=0))


def _snapped(seconds: Array, step: float) -> Array:
    """The nearest steps, on a grid whose phase is the times' own."""
    turns = (seconds - seconds.min()) / step
    phase = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    return np.round(turns - phase)


def elapsed_times(ordering: Ordering, step: float) -> Array:
    """Local times as the time that has really passed.

    Summer time skips an hour or repeats one, early on a Sunday in spring or autumn.
    """
    import pandas

    seconds = ordering.timing.seconds
    if step > HOUR or not ordering.timing.is_dated:
        return seconds
    rows = pandas.DataFrame({"series": ordering.series, "seconds": seconds})
    is_repeat = rows.duplicated().to_numpy()
    distinct = np.unique(seconds)
    skipped = distinct[1:][np.diff(distinct) == step + HOUR] // HOUR - 1
    hours, counts = np.unique(seconds[is_repeat] // HOUR, return_counts=True)
    repeated = hours[counts >= 0.75 * HOUR / step] if is_repeat.mean() < 0.05 else hours[:0]
    elapsed = seconds.copy()
    for shift, changes in ((-HOUR, skipped), (HOUR, repeated)):
        stamps = pandas.to_datetime(changes, unit="h")
        could_be = (
            (stamps.day_of_week == 6) & stamps.month.isin([3, 4, 9, 10, 11]) & (stamps.hour < 4)
        )
        for hour in changes[could_be]:
            elapsed[(seconds // HOUR > hour) | (is_repeat & (seconds // HOUR == hour))] += shift
    return elapsed
