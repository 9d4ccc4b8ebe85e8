"""The options of `--model grid`, and what its model keeps of a series of maps."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from abpkit.datasets.alignment import Reference
from abpkit.kinds.maps.globe import Globe, Longitude
from abpkit.kinds.maps.quantities import Quantity
from abpkit.kinds.maps.settling import Settling
from abpkit.media.base import Request
from abpkit.media.schema import Schema
from abpkit.plan.quantities import CLASS
from abpkit.runtime.arrays import Array
from abpkit.validation.judging import Variable


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """What the user says of a series of maps."""

    variables: list[str] | None = None  # Those that are to be filled.
    log: bool | None = None  # Whether their logarithms are modelled. By default, if skewed.
    mask_by: list[str] | None = None  # Rules by which a quality layer marks more gaps.
    types: list[str] | None = None  # Each is NAME=TYPE, or the one TYPE of all.


@dataclass(frozen=True, kw_only=True)
class MapSchema(Reference, Schema):
    """What the channels and the dates of a series are.

    Attributes:
        variables: The variable of each channel.
        levels: The level of each channel, which is "" if its variable has only one.
        log: Whether each channel is modelled by its logarithm.
        year: The length of a year in days, if the model has seasons.
        calendar_year: That length, if the series has dates at all.
        globe: The longitude, if the grid is one of latitudes and longitudes.
        is_planned: Wild values were kept from training. An earlier release learned from all.
        quantities: What each channel is. An earlier release knew of none.
        origin: The day since 1970 from which the model counts, so that 32 bits hold seconds.
    """

    variables: list[str]
    levels: list[str] | None = None
    log: list[bool]
    year: float | None
    calendar_year: float | None = None
    globe: Longitude | None = None
    is_planned: bool = False
    quantities: list[Quantity] = field(default_factory=list)
    origin: float = 0.0

    def fits(self, shape: tuple[int, ...]) -> bool:
        optional = self.levels or self.variables, self.quantities or self.variables
        each = self.variables, self.units, self.log, *optional
        is_on_globe = self.globe is None or Globe.of(self.globe, self.grid).fits(shape[1:])
        has_each = all(len(items) == shape[0] for items in each)
        return has_each and is_on_globe and 0 < (self.year or 1) < math.inf

    def arrange(self, signals: Tensor) -> Array:
        logged = torch.tensor(self.log).view(-1, 1, 1)
        return super().arrange(self.turned(signals.where(~logged, 10**signals), back=True))

    def turned(self, maps: Tensor, back: bool = False) -> Tensor:
        """The maps with each angle counted from its cut, as the model sees it; or the reverse."""
        for channel, own in enumerate(self.quantities):
            if own.turn:
                start = (own.bounds.least or 0.0) if back else own.cut
                maps = maps.clone()
                maps[:, channel] = (maps[:, channel] - start) % own.turn + start
        return maps

    @property
    def scored_variables(self) -> list[Variable]:
        """Each variable with all its levels, whose errors are of values and never of logarithms."""
        scored = []
        for name in dict.fromkeys(self.variables):
            channels = [channel for channel, own in enumerate(self.variables) if own == name]
            is_a_class = bool(self.quantities) and self.quantities[channels[0]].name == CLASS
            unit = "wrong" if is_a_class else self.units[channels[0]]
            scored.append(Variable(name, channels, partial(self._difference, channels), unit))
        return scored

    def _difference(self, channels: list[int], fills: Tensor, truth: Tensor) -> Tensor:
        fills, truth = fills[:, channels], truth[:, channels]
        if self.log[channels[0]]:
            return torch.Tensor(10**fills - 10**truth)
        own = [self.quantities[channel] for channel in channels] if self.quantities else []
        return Settling(own).difference(fills, truth)

    def findings(self) -> list[tuple[str, str]]:
        each = zip(self.variables, self.units, self.log, strict=True)
        found = [
            ("Variable", name + f", in {unit}" * bool(unit) + ", by its logarithm" * is_logged)
            for name, unit, is_logged in dict.fromkeys(each)
        ]
        pairs = dict(zip(self.variables, self.quantities, strict=False))
        found += [(f"Quantity of {name}", own.spelled()) for name, own in pairs.items()]
        if levels := [level for level in dict.fromkeys(self.levels or ()) if level]:
            found.append(("Levels", "; ".join(levels)))
        if self.globe:
            wraps = ", which wraps around" * bool(self.globe.period)
            found.append(("Grid", f"Latitude and longitude{wraps}"))
        return [*found, ("Seasons", "Modelled" if self.year else "Not modelled")]

    def shown_channels(self, most: int = 3) -> dict[int, str]:
        """A few channels from the first to the last, with their names."""
        names = self.variables
        levels = self.levels or [""] * len(names)
        shown = np.linspace(0, len(names) - 1, min(len(names), most)).round().astype(int)
        return {n: f"{names[n]} at {levels[n]}" if levels[n] else names[n] for n in shown.tolist()}


MapRequest = Request[MapOptions, MapSchema]
