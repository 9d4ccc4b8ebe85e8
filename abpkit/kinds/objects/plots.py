"""Close-ups of real gaps at the pictures' own size, where the model's size would hide them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.media import charts
from abpkit.methods.plots import Plot, Shown
from abpkit.pictures.upsampling import Upsampler, enlarged
from abpkit.runtime.arrays import Array

SIDE = 192  # Of a close-up, in the picture's own pixels.
OVERVIEW_SIDE = 400
TELLING_SHARE = 0.25  # Of gaps in a close-up: enough to see, with enough around them.
MOST_CLOSE_UPS = 3
MOST_READ = 16  # In pictures.
MOST_PIXELS = 2**22

Window = tuple[slice, slice, slice]


@dataclass(frozen=True)
class CloseUp:
    """A [channels, H, W] `picture` with NaN in its gaps, and a window of it that is `filled`."""

    picture: Tensor
    window: Window
    filled: Tensor


def close_ups(shown: Shown, upsampler: Upsampler, fit: str) -> Iterator[CloseUp]:
    """Close-ups of the first pictures that have real gaps, and are not of the model's size."""
    n_pixels = 0
    pictures = itertools.islice(shown.at_own_size(), MOST_READ)
    for picture, result in zip(pictures, shown.filled, strict=False):
        is_resized = picture.shape != result.shape and min(picture.shape[1:]) > 1
        if is_resized and picture.isnan().any():
            window = telling_window(picture.isnan().any(0))
            estimate, covered = enlarged(result, picture, fit)
            filled = upsampler.fill(picture[window], estimate[window], covered[window])
            yield CloseUp(picture, window, filled)
        n_pixels += picture[0].numel()
        if n_pixels > MOST_PIXELS:
            return


def telling_window(gaps: Tensor) -> Window:
    """The window of [H, W] gaps whose share of them shows them best."""
    tops, lefts = ([*range(0, side - SIDE, SIDE), max(side - SIDE, 0)] for side in gaps.shape)
    windows = [
        (slice(None), slice(top, top + SIDE), slice(left, left + SIDE))
        for top, left in itertools.product(tops, lefts)
    ]

    def distance(window: Window) -> float:
        share = float(gaps[window[1:]].float().mean())
        return abs(share - TELLING_SHARE) if share else math.inf

    return min(windows, key=distance)


def plot_close_ups(shown: Shown, upsampler: Upsampler, fit: str) -> Plot | None:
    found = list(itertools.islice(close_ups(shown, upsampler, fit), MOST_CLOSE_UPS))
    if not found:
        return None
    figure, plots = charts.figure(len(found), 3, height=2.9)
    for row, close_up in enumerate(found):
        whole, before, after = plots[3 * row : 3 * row + 3]
        painted = _with_gaps_painted(close_up.picture)
        _plot_overview(whole, painted, close_up.window)
        before.imshow(_channels_last(painted[close_up.window]))
        after.imshow(_channels_last(_with_gaps_painted(close_up.filled)))
    for plot in plots:
        plot.set_axis_off()
    for plot, title in zip(plots, ("where the gaps are", "observed", "filled"), strict=False):
        plot.set_title(title, fontsize=9)
    caption = (
        "Close-ups at the pictures' own size, with the gaps in orange. Each was filled apart "
        "from the rest of its picture, so the file can differ a little."
    )
    return Plot(caption, charts.as_image(figure))


def _channels_last(picture: Tensor) -> Array:
    return picture.clamp(0, 1).movedim(0, -1).numpy()


def _with_gaps_painted(picture: Tensor) -> Tensor:
    """A [3, H, W] picture with its gaps painted."""
    from matplotlib.colors import to_rgb

    colours = picture[: 3 if len(picture) > 2 else 1]
    paint = torch.tensor(to_rgb(charts.FILLED)).view(3, 1, 1)
    return torch.where(picture.isnan().any(0), paint, colours)


def _plot_overview(plot: Any, painted: Tensor, window: Window) -> None:
    from matplotlib.patches import Rectangle

    height, width = painted.shape[1:]
    stride = math.ceil(max(height, width) / OVERVIEW_SIDE)
    small = functional.adaptive_avg_pool2d(painted, (-(-height // stride), -(-width // stride)))
    plot.imshow(_channels_last(small), extent=(0, width, height, 0))
    corner = window[2].start, window[1].start
    plot.add_patch(Rectangle(corner, min(SIDE, width), min(SIDE, height), fill=False, ec="cyan"))
