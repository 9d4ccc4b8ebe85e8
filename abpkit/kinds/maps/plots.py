"""Maps with their coordinates, a colour bar and units."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from abpkit.datasets.axes import SOLAR_YEAR
from abpkit.kinds.maps.schema import MapSchema
from abpkit.media import charts
from abpkit.methods.plots import Plot, Shown, sampled_rows
from abpkit.runtime.arrays import Array

SHOWN_DATES = 3
SHOWN_PIXELS = 400  # A side.
LAND = "#e4e4e4"


def _draw(plot: Any, values: Array, schema: MapSchema, colours: str, **scale: float) -> Any:
    """Draw a map with north up, and east to the right."""
    grid = schema.grid or [("", None)] * 2
    if schema.globe is not None and schema.globe.axis == 0:
        values = values.T
        grid = grid[::-1]
    rows, columns = (own or range(n) for (_, own), n in zip(grid, values.shape, strict=True))
    stride = math.ceil(max(values.shape) / SHOWN_PIXELS)
    extent = columns[0], columns[-1], rows[-1], rows[0]
    plot.set_facecolor(LAND)
    picture = plot.imshow(
        values[::stride, ::stride], colours, extent=extent, interpolation="nearest", **scale
    )
    plot.set_xlim(sorted(extent[:2]))
    if grid[0][1]:
        plot.set_ylim(sorted(extent[2:]))
    plot.tick_params(labelsize=6)
    plot.locator_params(nbins=4)
    return picture


def _aspect(maps: Tensor, schema: MapSchema) -> float:
    height, width = maps.shape[-2:]
    is_turned = schema.globe is not None and schema.globe.axis == 0
    return float(np.clip(width / height if is_turned else height / width, 0.4, 1.3))


def _as_dates(days: Tensor, schema: MapSchema) -> Array:
    plain = schema.origin + days.cpu().double().numpy()
    is_dated = _is_dated(schema)
    is_real = is_dated and plain.min() > -60_000  # A climatology's year 0 is no date.
    return (1440 * plain).round().astype("datetime64[m]") if is_real else plain - plain[0]


def _is_dated(schema: MapSchema) -> bool:
    return (schema.calendar_year or schema.year) == SOLAR_YEAR


def plot_gaps(shown: Shown[MapSchema], ever_observed: Tensor) -> Plot:
    store = shown.problem.store
    assert store.acquisition is not None
    gaps = ~store.on_host(sampled_rows(store)).observed[:, 0]
    by_place = np.where(ever_observed[0].cpu(), 100 * gaps.float().mean(0), np.nan)
    figure, (where, when) = charts.figure(
        1, 2, height=0.5 + 3.2 * _aspect(ever_observed, shown.schema)
    )
    picture = _draw(where, by_place, shown.schema, "Oranges", vmin=0, vmax=100)
    figure.colorbar(picture, ax=where, label="dates missing, %", shrink=0.8)
    by_date = 100 * (1 - store.counts.cpu().numpy() / int(ever_observed.sum())).clip(0)
    when.plot(_as_dates(store.acquisition, shown.schema), by_date, ".", c=charts.FILLED)
    when.set(ylabel="missing, %", ylim=(0, 102))
    caption = "How often each place is missing, and how much of each date. Grey is never observed."
    return Plot(caption, charts.as_image(figure))


def plot_maps(shown: Shown[MapSchema], days: Tensor) -> Iterator[Plot]:
    """Plot the preview's panels, which are of these `days`."""
    schema = shown.schema
    panels = shown.panels()
    dates = np.unique(np.linspace(0, len(days) - 1, SHOWN_DATES).round().astype(int))
    labels = _as_dates(days, schema)
    titles = {"observed": "observed", "recovered": "filled", "spread": "standard deviation"}
    for channel, name in schema.shown_channels().items():
        maps = {key: panels[key][dates, channel].numpy() for key in titles if key in panels}
        unit = schema.units[channel]
        unit = f"log10 of {unit or name}" if schema.log[channel] else unit
        height = 0.35 + 2.3 * _aspect(panels["observed"], schema)
        figure, plots = charts.figure(len(maps), len(dates), height)
        for (key, own), row in zip(maps.items(), np.reshape(plots, (len(maps), -1)), strict=True):
            values = own[own > 0] if key == "spread" else maps.get("recovered", own)
            values = values[np.isfinite(values)]
            low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 1)
            colours, low = ("magma", 0) if key == "spread" else ("viridis", low)
            for plot, one, date in zip(row, own, dates, strict=True):
                picture = _draw(plot, one, schema, colours, vmin=low, vmax=high)
                plot.set_title(f"{titles[key]}, {str(labels[date])[:10]}", fontsize=9)
            figure.colorbar(picture, ax=list(row), label=unit[:40], shrink=0.85, aspect=12)
        yield Plot(f"{name}, on dates that are partly missing.", charts.as_image(figure))
