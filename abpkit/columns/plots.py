"""A table's gaps, and its observed and filled values."""

import math
from typing import Any

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.recoding import Recoding
from abpkit.columns.schema import TableSchema
from abpkit.media import charts
from abpkit.methods.plots import Plot, Shown, binned, sampled_rows
from abpkit.runtime.arrays import Array

SHOWN_COLUMNS = 30
HISTOGRAMS = 12
SHOWN_LEVELS = 12
LONGEST_NAME = 28


def _gaps(recoding: Recoding, observed: Array) -> dict[int, Array]:
    """The gaps of each column that the model fills, by its place."""
    sources = enumerate(recoding.sources)
    return {
        places[0]: ~observed[:, channel] for channel, (_, places) in sources if len(places) == 1
    }


def _gappiest(gaps: dict[int, Array], most: int) -> list[int]:
    return sorted(sorted(gaps, key=lambda place: -gaps[place].sum())[:most])


def plot_gaps(shown: Shown[TableSchema], order: Array | None = None, along: str = "row") -> Plot:
    """Plot each column's gaps. The rows may have another `order`, which follows `along`."""
    store = shown.problem.store
    recoding = shown.schema.recoding
    rows = sampled_rows(store)
    observed = store.on_host(rows).observed.numpy()
    gaps = _gaps(recoding, observed if order is None else observed[order[rows].argsort()])
    places = _gappiest(gaps, SHOWN_COLUMNS)
    shares = binned(np.column_stack([gaps[place] for place in places]))
    figure, (plot,) = charts.figure(1, 1, height=0.8 + 0.2 * len(places))
    ends = (0, len(store)) if order is None else (0, 100)
    picture = plot.imshow(
        100 * shares.T,
        cmap="Oranges",
        vmin=0,
        vmax=100,
        aspect="auto",
        interpolation="nearest",
        extent=(*ends, len(places) - 0.5, -0.5),
    )
    labels = [f"{recoding.columns[n].name[:LONGEST_NAME]}  {gaps[n].mean():.0%}" for n in places]
    plot.set_yticks(range(len(places)), labels)
    plot.set(xlabel=along)
    figure.colorbar(picture, label="missing, %", aspect=max(6, len(places)))
    some = f" These are the {len(places)} columns with the most." * (len(gaps) > len(places))
    return Plot(f"The gaps of each column, with its share of them.{some}", charts.as_image(figure))


def plot_histograms(shown: Shown[TableSchema]) -> Plot:
    store = shown.problem.store
    recoding = shown.schema.recoding
    rows = sampled_rows(store, 2**14)
    gaps = _gaps(recoding, store.on_host(rows).observed.numpy())
    values = shown.filled[rows].cpu().numpy()
    places = _gappiest({n: x for n, x in gaps.items() if x.any()} or gaps, HISTOGRAMS)
    width = min(len(places), 3)
    figure, plots = charts.figure(math.ceil(len(places) / width), width, height=1.9)
    for plot, place in zip(plots, places, strict=False):
        column = recoding.columns[place]
        quantities = column.nearest(recoding.guess(values, place))
        _plot_one(plot, column, quantities[~gaps[place]], quantities[gaps[place]])
        plot.set_title(column.name[:LONGEST_NAME], fontsize=9)
        plot.set_yticks([])
    for plot in plots[len(places) :]:
        plot.set_axis_off()
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside upper left", ncols=2)
    caption = (
        "Observed and filled values, each as shares of their own number. A fill is an expected "
        "value, so fills vary less than the data. Completions from --samples vary as much."
    )
    return Plot(caption, charts.as_image(figure))


def _plot_one(plot: Any, column: Column, observed: Array, filled: Array) -> None:
    groups = (("observed", observed, charts.OBSERVED), ("filled", filled, charts.FILLED))
    if column.levels or column.values:
        kinds = np.array(column.values or range(len(column.levels)))[:SHOWN_LEVELS]
        for side, (label, own, colour) in zip((-0.2, 0.2), groups, strict=True):
            shares = (own[:, None] == kinds).sum(0) / max(len(own), 1)
            plot.bar(np.arange(len(kinds)) + side, shares, 0.4, color=colour, label=label)
        names = [str(cell).removesuffix(".0")[:10] for cell in column.cells(kinds)]
        is_crowded = sum(map(len, names)) > 24
        plot.set_xticks(range(len(kinds)), names, rotation=40 * is_crowded, fontsize=7)
        return
    low, high = np.quantile(np.append(observed, filled), [0.002, 0.998])
    edges = np.linspace(low, max(high, low + 1e-6 * (1 + abs(low))), 25)
    for label, own, colour in groups:
        shares = np.histogram(own.clip(low, high), edges)[0] / max(len(own), 1)
        plot.stairs(shares, edges, fill=True, color=colour, alpha=0.55, label=label)
    plot.locator_params("x", nbins=4)
    if column.date_format:
        ends = np.array([low, high])
        plot.set_xticks(ends, [str(cell)[:16] for cell in column.cells(column.nearest(ends))])
