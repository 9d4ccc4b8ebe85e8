"""A few gaps of a log, with their fills and their bands."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.columns.column import WORDS, Column
from abpkit.columns.ordering.timeline import Timeline
from abpkit.kinds.timeseries.schema import LogSchema
from abpkit.media import charts
from abpkit.runtime.arrays import Array
from abpkit.validation.calibration import HALF_WIDTH

STRETCH = 240  # Steps in a plot.
PLOTS = 4
MOST_VALUES = 100_000  # In all the stretches. Their bands are drawn for every station.


def stretches_with_gaps(places: Tensor, has_gap: Tensor) -> list[Tensor]:
    """The rows of a few stretches, in each of which some column is partly missing."""
    numbers = places[:, 0] // STRETCH
    counts = numbers.bincount()
    n_gaps = torch.zeros(len(counts), has_gap.shape[1]).index_add_(0, numbers, has_gap.float())
    shares = n_gaps / counts[:, None].clamp(min=1)
    distance = ((shares - 0.25).abs() + (shares % 1 == 0)).amin(1) + 2 * (counts == 0)
    affordable = MOST_VALUES // (int(counts.max()) * has_gap.shape[1])
    chosen = distance.argsort(stable=True)[: min(PLOTS, max(affordable, 1))].sort().values
    return [rows for number in chosen if len(rows := (numbers == number).nonzero()[:, 0])]


@charts.styled()
def plot_gaps(panels: dict[str, Tensor], schema: LogSchema) -> Image.Image:
    """Plot, in each stretch, the column and the station whose share of gaps shows them best."""
    timeline = schema.timeline
    columns = schema.recoding.channels
    places = panels["places"]
    numbers = places[:, 0] // STRETCH
    stretches = numbers.unique().tolist()
    figure, plots = charts.figure(len(stretches), 1, height=1.9)
    times_shown = torch.tensor([float(column.kind in WORDS) for column in columns]) * PLOTS
    for plot, number in zip(plots, stretches, strict=True):
        choices = []
        for station in places[numbers == number, 1].unique().tolist():
            rows = ((numbers == number) & (places[:, 1] == station)).nonzero()[:, 0]
            shares = panels["observed"][rows].isnan().float().mean(0)
            distance = (shares - 0.25).abs() + 2 * PLOTS * (shares % 1 == 0) + 0.2 * times_shown
            choices.append((float(distance.min()), station, int(distance.argmin()), rows))
        _, station, index, rows = min(choices, key=lambda choice: choice[:2])
        times_shown[index] += 1
        rows = rows[places[rows, 0].argsort()]
        own = {
            name: panel[rows, index].numpy() for name, panel in panels.items() if name != "places"
        }
        _plot_one(plot, places[rows].numpy(), own, columns[index], timeline)
        where = f" at {timeline.stations[station]}" if timeline.stations else ""
        plot.set_ylabel(f"{columns[index].name[:24]}{where[:24]}")
    plots[0].legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return charts.as_image(figure)


def _plot_one(
    plot: Any, places: Array, panels: dict[str, Array], column: Column, timeline: Timeline
) -> None:
    steps, _, ages, seconds = places.T
    breaks = np.flatnonzero(np.diff(steps - ages)) + 1  # No line joins two histories.
    times = seconds.astype("datetime64[s]") if timeline.is_dated and not len(breaks) else steps
    is_gap = np.isnan(panels["observed"])
    values = column.decode(panels["recovered"])
    reach = HALF_WIDTH * column.deviation * panels["spread"] * is_gap
    low, high = (np.clip(values + side * reach, *column.ends) for side in (-1, 1))
    # A fill's line and band reach to the observed values on either side.
    is_near = np.convolve(is_gap, np.ones(3))[1:-1] > 0

    def where(is_shown: Array, line: Array) -> Array:
        return np.insert(np.where(is_shown, line, np.nan), breaks, np.nan)

    if "originals" in panels:
        truth = column.decode(np.nan_to_num(panels["originals"]))
        plot.plot(times[is_gap], truth[is_gap], ".", color="black", ms=3, label="hidden")
    times = np.insert(times, breaks, times[breaks])
    plot.plot(times, where(is_near, values), color=charts.FILLED, label="filled")
    plot.plot(times, where(~is_gap, values), ".-", ms=1.5, color=charts.OBSERVED, label="observed")
    band = where(is_near, low), where(is_near, high)
    plot.fill_between(times, *band, color=charts.FILLED, alpha=0.2, lw=0, label="90% interval")
