"""What a kind draws for a report, and the drawings that suit any kind."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np
from PIL import Image
from torch import Tensor

from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.media import charts
from abpkit.runtime.arrays import Array
from abpkit.runtime.generics import SchemaT
from abpkit.validation.problem import Problem
from abpkit.validation.withholding import spaced

SAMPLED_VALUES = 2**23
MOST_BINS = 400


@dataclass(frozen=True)
class Plot:
    caption: str
    picture: Image.Image


@dataclass(frozen=True)
class Shown(Generic[SchemaT]):
    """What a report has to draw from.

    filled: the recovery of every example. panels: gives those of the method's `preview`.
    at_own_size: gives the inputs that were resized for the model, with NaN in their real gaps.
    """

    problem: Problem
    filled: Stack
    schema: SchemaT
    panels: Callable[[], dict[str, Tensor]]
    at_own_size: Callable[[], Iterator[Tensor]]


def sampled_rows(store: Store, most: int = 2**16) -> Tensor:
    """Some of the rows, so few that a figure takes no longer for large data."""
    return spaced(len(store), min(most, max(1, SAMPLED_VALUES // store.size)))


def binned(values: Array, most: int = MOST_BINS) -> Array:
    """Means over equal runs along the first axis."""
    starts = np.arange(0, len(values), math.ceil(len(values) / most))
    lengths = np.diff(starts, append=len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(np.add.reduceat(values.astype(float), starts) / lengths)


def gaps_in_signals(store: Store, noun: str) -> Plot:
    """Which places are missing, and how much of each example is."""
    gaps = ~store.on_host(sampled_rows(store)).observed.numpy()
    by_place = 100 * gaps.mean((0, 1) if gaps.ndim > 2 else 0)
    by_place = np.atleast_1d(by_place.squeeze())
    by_example = 100 * (1 - store.counts.cpu().numpy() / store.size)
    figure, plots = charts.figure(1, 1 + (len(store) > 1), height=2.6)
    if by_place.ndim > 1:
        by_place = by_place.reshape(*by_place.shape[:2], -1).mean(2)
        stride = math.ceil(max(by_place.shape) / 1000)
        shown = plots[0].imshow(by_place[::stride, ::stride], cmap="Oranges", vmin=0, aspect="auto")
        figure.colorbar(shown, label="missing, %")
        plots[0].set(xticks=[], yticks=[])
    else:
        shares = binned(by_place)
        edges = np.linspace(0, len(by_place), len(shares) + 1)
        plots[0].stairs(shares, edges, fill=True, color=charts.FILLED)
        plots[0].set(xlabel="place", ylabel="missing, %")
    if len(store) == 1:
        return Plot("Where values are missing.", charts.as_image(figure))
    plots[1].hist(by_example, np.linspace(0, 100, 41), color=charts.FILLED)
    plots[1].set(xlabel="missing, %", ylabel=f"{noun}s")
    caption = f"How often each place is missing, and how much each {noun} lacks."
    return Plot(caption, charts.as_image(figure))
