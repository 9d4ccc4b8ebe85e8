"""Check that new maps mean what a model's own meant, and bring them to its grid and its units."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from xarray import Dataset

MOST_COORDINATES = 2**15  # Of an axis, for a checkpoint to hold them.
NEAR = 0.01  # As a share of the step between coordinates.
# Kelvins are so many times the value, plus so much.
_KELVIN, _CELSIUS, _FAHRENHEIT = (1.0, 0.0), (1.0, 273.15), (5 / 9, 459.67 * 5 / 9)
TEMPERATURES = (
    dict.fromkeys(("k", "kelvin", "kelvins", "degk", "degreek", "degreeskelvin"), _KELVIN)
    | dict.fromkeys(("c", "celsius", "degc", "degreec", "degreesc", "degreecelsius"), _CELSIUS)
    | {"degreescelsius": _CELSIUS}
    | dict.fromkeys(("f", "fahrenheit", "degf", "degreef", "degreesf"), _FAHRENHEIT)
)


Grid = list[tuple[str, list[float] | None]]  # Each axis's name, with any coordinates.


@dataclass(frozen=True, kw_only=True)
class Reference:
    """What a model's maps mean: the unit of each channel, and the grid that they lie on."""

    units: list[str]
    rises: bool  # Whether the first axis counts up.
    grid: Grid | None = None  # Formats before 5 lack it.


def grid_of(dataset: "Dataset", axes: Sequence[Hashable]) -> Grid:
    """The grid that some axes span."""
    return [(str(axis), _coordinates(dataset, axis)) for axis in axes]


def _coordinates(dataset: "Dataset", axis: Hashable) -> list[float] | None:
    if axis not in dataset.variables or dataset[axis].dtype.kind not in "iuf":
        return None
    values = dataset[axis].values.astype(float)
    return (
        values.tolist() if len(values) <= MOST_COORDINATES and np.isfinite(values).all() else None
    )


def rises(dataset: "Dataset", axis: Hashable) -> bool:
    """Whether an axis counts up, as latitudes do from the south."""
    places = _coordinates(dataset, axis)
    return places is not None and places[-1] > places[0]


@dataclass(frozen=True)
class Alignment:
    """The way from a data set's maps, which are [dates, variables, height, width], to a model's.

    axes: the two of the maps, in the model's order. orders: for each, the model's places on it.
    slopes, shifts: [variables, 1, 1], from its units to the model's.
    """

    axes: list[Hashable]
    orders: tuple[Array | None, ...] = (None, None)
    slopes: Array | None = None
    shifts: Array | None = None

    @classmethod
    def of(
        cls, dataset: "Dataset", names: list[str], axes: list[Hashable], reference: Reference | None
    ) -> Self:
        """The alignment to a model's `reference`. Without one, nothing changes."""
        if reference is None:
            return cls(axes)
        if reference.grid is not None:
            if [str(axis) for axis in axes[::-1]] == [name for name, _ in reference.grid]:
                axes = axes[::-1]
            pairs = zip(axes, reference.grid, strict=True)
            orders = tuple(_order(dataset, axis, wanted) for axis, (_, wanted) in pairs)
        else:  # Before format 5, only the first axis's direction was kept.
            is_known = _coordinates(dataset, axes[0]) is not None
            is_reversed = is_known and rises(dataset, axes[0]) != reference.rises
            orders = (np.arange(dataset.sizes[axes[0]])[::-1] if is_reversed else None, None)
        own_units = [str(dataset[name].attrs.get("units", "")) for name in names]
        lines = [
            _conversion(*each) for each in zip(names, own_units, reference.units, strict=False)
        ]
        if all(line == (1, 0) for line in lines):
            return cls(axes, orders)
        slopes, shifts = np.array(lines).T[..., None, None]
        return cls(axes, orders, slopes, shifts)

    def to_model(self, maps: Array) -> Array:
        for axis, order in enumerate(self.orders, start=2):
            maps = maps if order is None else maps.take(order, axis)
        return (
            maps if self.slopes is None else (self.slopes * maps + self.shifts).astype(np.float32)
        )

    def from_model(self, maps: Array, is_spread: bool = False) -> Array:
        for axis, order in enumerate(self.orders, start=2):
            maps = maps if order is None else maps.take(order.argsort(), axis)
        if self.slopes is None:
            return maps
        return ((maps if is_spread else maps - self.shifts) / self.slopes).astype(np.float32)


def _order(dataset: "Dataset", axis: Hashable, wanted: list[float] | None) -> Array | None:
    """Where each wanted coordinate lies on the axis. None if they are as they stand."""
    own = _coordinates(dataset, axis)
    if own is None or wanted is None or len(own) != len(wanted):
        return None  # Another size is refused with the maps' shape.
    here = np.array(own)
    there = np.array(wanted)
    tolerance = NEAR * np.abs(np.diff(there)).min()
    if np.abs(here - there).max() <= tolerance:
        return None
    if "lon" in str(axis).lower() or "east" in str(dataset[axis].attrs.get("units")):
        here, there = ((degrees + 2 * tolerance) % 360 for degrees in (here, there))
    order = here.argsort()[there.argsort().argsort()]
    if np.abs(here[order] - there).max() > tolerance:
        raise AbpError(
            f"its '{axis}' runs from {own[0]:g} to {own[-1]:g}, and the model's from "
            f"{wanted[0]:g} to {wanted[-1]:g}. Give the same grid, or train on this one."
        )
    return order


def _conversion(name: str, own: str, wanted: str) -> tuple[float, float]:
    """The slope and the shift from one unit to another. A unit that is not stated is trusted."""
    here, there = (re.sub(r"[\s_^*.°]", "", unit) for unit in (own, wanted))
    if here == there or not (here and there):
        return 1.0, 0.0
    if not {here.lower(), there.lower()} <= TEMPERATURES.keys():
        raise AbpError(
            f"{name} is in '{own}', and the model learned it in '{wanted}'. "
            "Convert it, or if they are the same, spell its units so."
        )
    (slope, shift), (their_slope, their_shift) = (
        TEMPERATURES[here.lower()],
        TEMPERATURES[there.lower()],
    )
    return slope / their_slope, (shift - their_shift) / their_slope
