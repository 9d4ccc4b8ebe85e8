"""Slices, with their uncertainty."""

import numpy as np

from abpkit.kinds.scans.schema import ScanSchema, unfolded
from abpkit.media import charts
from abpkit.methods.plots import Plot, Shown

SHOWN_SLICES = 3
TITLES = {"recovered": "result", "spread": "standard deviation", "originals": "original"}


def plot_slices(shown: Shown[ScanSchema]) -> Plot:
    schema = shown.schema
    panels = {}
    for label, signals in shown.panels().items():
        pictures = unfolded(signals[:SHOWN_SLICES], schema.layers)
        shades = pictures.norm(dim=1) if schema.complex else pictures.mean(1)
        if not label.startswith("completion"):
            panels[label] = schema.scale * shades.numpy()
    result = panels.get("recovered", next(iter(panels.values())))
    aspect = np.clip(result.shape[1] / result.shape[2], 0.4, 1.5)
    height = 0.5 + aspect * charts.WIDTH / len(panels)
    figure, plots = charts.figure(len(result), len(panels), height)
    black, white = np.nanquantile(result, [0.001, 0.999])
    for (label, slices), own in zip(
        panels.items(), np.reshape(plots, (len(result), -1)).T, strict=True
    ):
        scale = {"cmap": "gray", "vmin": black, "vmax": white}
        if label == "spread":
            scale = {"cmap": "magma", "vmin": 0, "vmax": np.nanquantile(slices, 0.999)}
        for plot, picture in zip(own, slices, strict=False):
            drawn = plot.imshow(picture, **scale)
            plot.set_axis_off()
        own[0].set_title(TITLES.get(label, label), fontsize=9)
        bar = figure.colorbar(drawn, ax=own[-1], location="bottom", shrink=0.8)
        bar.ax.locator_params(nbins=3)
    caption = "The first slices. This is for research, and not for diagnosis."
    return Plot(caption, charts.as_image(figure))
