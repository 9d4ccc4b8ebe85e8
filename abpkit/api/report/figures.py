"""The figures that kinds share: withheld values, peers and intervals, and any chains."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from abpkit.media import charts
from abpkit.methods.plots import Plot
from abpkit.validation.evidence import Evidence

LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
STATISTICS = {
    "acceptance": "acceptance",
    "step_size": "step size",
    "z_mean": "mean of Z",
    "z_variance": "variance of Z",
}


def evidence_plot(evidence: Evidence, errors: dict[str, float]) -> Plot:
    has_intervals = evidence.coverage() is not None
    figure, plots = charts.figure(1, 2 + has_intervals, height=2.8)
    _plot_fills(plots[0], evidence)
    _plot_errors(plots[1], errors)
    caption = "Withheld values against their fills, on the model's scale, and each method's error."
    if has_intervals:
        _plot_coverage(plots[2], evidence)
        caption += (
            " Last, how often intervals held. On the diagonal, they are as sure as they claim."
        )
    return Plot(caption, charts.as_image(figure))


def chains_plot(history: Sequence[dict[str, float]]) -> Plot:
    figure, plots = charts.figure(1, len(STATISTICS), height=2.0)
    steps = [entry["step"] for entry in history]
    for plot, (name, title) in zip(plots, STATISTICS.items(), strict=True):
        plot.plot(steps, [entry[name] for entry in history], color=charts.OBSERVED)
        plot.set(xlabel="update of W", title=title)
        plot.axhline(0, color="grey", lw=0.8)
    return Plot("The chains during training.", charts.as_image(figure))


def _plot_fills(plot: Any, evidence: Evidence) -> None:
    truth = evidence.truth.numpy()
    plot.plot(truth, evidence.fills.numpy(), ".", color=charts.FILLED, ms=2.5, alpha=0.4)
    middle = float(np.median(truth)) if len(truth) else 0.0
    plot.axline((middle, middle), slope=1, color="grey", lw=0.8)
    plot.set(xlabel="withheld value", ylabel="its fill")


def _plot_errors(plot: Any, errors: dict[str, float]) -> None:
    colours = [charts.FILLED] + [charts.OBSERVED] * (len(errors) - 1)
    plot.barh([textwrap.fill(name, 14) for name in errors], list(errors.values()), color=colours)
    plot.invert_yaxis()
    plot.locator_params(axis="x", nbins=4)
    plot.set(xlabel="mean absolute error")


def _plot_coverage(plot: Any, evidence: Evidence) -> None:
    held = [100 * (evidence.coverage(level) or 0) for level in LEVELS]
    plot.plot([40, 100], [40, 100], color="grey", lw=0.8)
    plot.plot(100 * np.array(LEVELS), held, "o-", color=charts.FILLED, ms=4)
    plot.set(xlabel="interval, %", ylabel="values within it, %")
