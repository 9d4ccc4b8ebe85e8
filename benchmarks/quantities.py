"""Totals, uneven times, trends and long gaps, beside the straight line in time.

The made-up series have new seeds in each run of them. The folder has the logs of timeseries.py.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import abpkit
from common import print_table
from timeseries import four_logs

STEPS = 6000
Maker = Callable[[np.random.Generator], pd.DataFrame]
Cutter = Callable[[int, np.random.Generator], np.ndarray]


def memory(rng: np.random.Generator, correlation: float, count: int = STEPS) -> np.ndarray:
    return lfilter([1], [1, -correlation], rng.normal(size=count))


def hourly(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"y": values}, pd.date_range("2020", periods=len(values), freq="h"))


def daily_cycle() -> np.ndarray:
    return np.sin(2 * np.pi * np.arange(STEPS) / 24)


def use(rng: np.random.Generator) -> np.ndarray:
    return np.exp(0.6 * daily_cycle() + 0.15 * memory(rng, 0.9))


def meter(rng: np.random.Generator) -> pd.DataFrame:
    return hourly((20_000 + use(rng).cumsum()).round(2))


def daily_counter(rng: np.random.Generator) -> pd.DataFrame:
    return hourly(rng.poisson(20 * use(rng)).reshape(-1, 24).cumsum(1).ravel().astype(float))


def trend(rng: np.random.Generator) -> pd.DataFrame:
    return hourly(200 + 0.01 * np.arange(STEPS) + 2 * daily_cycle() + 0.3 * memory(rng, 0.8))


def walk(rng: np.random.Generator) -> pd.DataFrame:
    return hourly(memory(rng, 1.0) + rng.normal(size=STEPS))


def uneven(rng: np.random.Generator, is_smooth: bool) -> pd.DataFrame:
    waits = 1 + rng.exponential(600, 2000).round()
    seconds = waits.cumsum()
    tide = np.sin(2 * np.pi * seconds / 44_712) + rng.normal(0, 0.002, len(waits))
    values = tide if is_smooth else (rng.normal(size=len(waits)) * np.sqrt(waits)).cumsum()
    return pd.DataFrame({"y": values}, pd.Timestamp("2020") + pd.to_timedelta(seconds, "s"))


def real(frames: list[pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    """One of the logs, with one of its fuller columns first."""
    frame = frames[rng.integers(len(frames))]
    name = rng.choice(frame.columns[(frame.isna().mean() < 0.2) & (frame.eq(0).mean() < 0.1)])
    return frame[[name, *frame.columns.drop(name)[:11]]]


def short_gaps(count: int, rng: np.random.Generator) -> np.ndarray:
    is_cut = np.zeros(count, bool)
    for first in rng.integers(1, count - 40, count // 100):
        is_cut[first : first + rng.choice([1, 1, 2, 6, 30])] = True
    return is_cut


def one_gap(length: int, at_an_end: bool, count: int, rng: np.random.Generator) -> np.ndarray:
    first = rng.choice([0, count - length]) if at_an_end else rng.integers(50, count - length - 50)
    return (np.arange(count) >= first) & (np.arange(count) < first + length)


GAPS: dict[str, Cutter] = {
    "Up to 30": short_gaps,
    "300": partial(one_gap, 300, False),
    "2,000": partial(one_gap, 2000, False),
    "An end of 48": partial(one_gap, 48, True),
    "An end of 500": partial(one_gap, 500, True),
}


def trial(make: Maker, cut: Cutter, seed: int) -> tuple[float, float, float]:
    """Our error and the line's in standard deviations, and the share that 90% intervals cover."""
    rng = np.random.default_rng(seed)
    frame = make(rng)
    name = frame.columns[0]
    truth = frame[name]
    is_cut = cut(len(frame), rng) & truth.notna()
    holed = frame.assign(**{name: truth.mask(is_cut)})
    filled = abpkit.fill(holed, intervals=90, seed=seed, model="timeseries", columns=name)
    line = holed[name].interpolate("time", limit_direction="both")
    ours, theirs = (np.sqrt(((x - truth)[is_cut] ** 2).mean()) for x in (filled[name], line))
    is_inside = truth.between(filled[f"{name}_low"], filled[f"{name}_high"])
    return ours / truth.std(), theirs / truth.std(), is_inside[is_cut].mean()


def rows(makers: dict[str, Maker], runs: int) -> Iterator[dict[str, str]]:
    for number, (name, make) in enumerate(makers.items()):
        row = {"Series": name}
        for label, cut in GAPS.items():
            if name.startswith("Uneven") and cut is not short_gaps:
                row[label] = ""
                continue
            count = runs // 4 if cut is short_gaps else runs
            trials = [trial(make, cut, 1000 * number + run) for run in range(count)]
            ours, theirs, covered = np.mean(trials, 0)
            row[label] = f"{ours / theirs:.2f} / {covered:.0%}"
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=24)
    given = parser.parse_args()
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    series = {
        "A meter": meter,
        "A daily counter": daily_counter,
        "A trend": trend,
        "A random walk": walk,
        "Uneven: a tide": partial(uneven, is_smooth=True),
        "Uneven: a random walk": partial(uneven, is_smooth=False),
        "The four real logs": partial(real, list(four_logs(given.folder).values())),
    }
    print_table(rows(series, given.runs))
