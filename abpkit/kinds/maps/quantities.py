"""What each variable of a series of maps is, told from its values and its metadata."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from abpkit.data.stack import Stack
from abpkit.plan import quantities
from abpkit.plan.quantities import (
    ANGLE,
    BOUNDED,
    CENSORED,
    CLASS,
    COUNT,
    OFTEN_ZERO,
    POSITIVE,
    QUANTITIES,
    TOTAL,
    Bounds,
)
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name
from abpkit.signals import angles

SAMPLED_PAIRS = 2**18
SAMPLED_PIXELS = 64
MOST_CLASSES = 64
MOST_CODES = 12  # At one end of a measurement's values.
FEWEST_MEASURED = 20  # Distinct values.
FEWEST_OF_A_CODE = 10
CODE_DISTANCE = 0.25  # Of the measurements' range.
PATCHY = 0.5  # So large a share of neighbours are of one class.
GRADED = 0.8  # Of the neighbours that differ in a measurement, so many do by one level.


@dataclass(frozen=True)
class Quantity:
    """One channel's. codes: its classes, or the values among its measurements that are none.

    turn: an angle's whole one. cut: where the model's circle is opened, opposite the usual way.
    wrong: the error that a wrong code counts as.
    """

    name: str
    bounds: Bounds = field(default_factory=Bounds)
    codes: list[float] = field(default_factory=list)
    turn: float = 0.0
    cut: float = 0.0
    wrong: float = 1.0

    def spelled(self) -> str:
        listed = ", ".join(f"{code:g}" for code in self.codes)
        if self.name == CLASS:
            return f"{CLASS}, of {listed}"
        return f"{self.name}, with the codes {listed}" if listed else self.name


@dataclass(frozen=True)
class Sample:
    """Of one channel. pairs: [2, n] neighbours in a row. series: [dates, pixels].

    distinct: all its values, unless they are many.
    """

    pairs: Array
    series: Array
    distinct: Array | None

    @property
    def values(self) -> Array:
        return np.asarray(self.pairs[np.isfinite(self.pairs)])


def sample_of(values: Stack, channels: Sequence[int]) -> Sample:
    n_pixels = values.row_shape[1] * values.row_shape[2]
    stride = 1 + len(values) * len(channels) * n_pixels // SAMPLED_PAIRS
    stride += stride % 2 == 0  # An even one could keep to a few columns of the grid.
    pairs = []
    series = []
    distinct: torch.Tensor | None = torch.empty(0)
    for part in values.parts():
        own = part[:, channels[0] : channels[-1] + 1].flatten(1)
        flat = own.flatten()
        pairs.append(torch.stack([flat[:-1:stride], flat[1::stride]]))
        series.append(own[:, :: 1 + own.shape[1] // SAMPLED_PIXELS].clone())
        few = pairs[-1][pairs[-1].isfinite()].unique()
        if distinct is not None and len(few) <= MOST_CLASSES:
            distinct = torch.cat([distinct, flat[flat.isfinite()]]).unique()
        else:
            distinct = None
    is_few = distinct is not None and len(distinct) <= MOST_CLASSES
    listed = distinct.numpy() if distinct is not None and is_few else None
    return Sample(torch.cat(pairs, 1).numpy(), torch.cat(series).numpy(), listed)


def chosen_types(wishes: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """By variable. A type that names none is that of all."""
    chosen: dict[str, str] = {}
    for wish in wishes:
        name, _, kind = wish.rpartition("=")
        if kind not in QUANTITIES:
            raise unknown_name(f"--type {wish}", kind, QUANTITIES, "Write NAME=TYPE, with")
        if kind == CENSORED:
            raise AbpError(f"--type {wish}: maps hold no limits such as <0.5. Give {BOUNDED}.")
        if name and name not in names:
            raise unknown_name("--type", name, names, "The variables")
        chosen |= dict.fromkeys([name] if name else names, kind)
    return chosen


def describe_variable(
    name: str, sample: Sample, unit: str, is_legended: bool, chosen: str
) -> Quantity:
    """A variable's quantity. It `is_legended` if it has flag values or a colour table."""
    values = sample.values
    if chosen == CLASS and sample.distinct is None:
        raise AbpError(f"--type {name}={CLASS}: it has over {MOST_CLASSES} values. Choose another.")
    if not len(values):
        return Quantity(quantities.REAL)
    if sample.distinct is not None and (
        chosen == CLASS or (not chosen and (is_legended or _seems_classes(sample, unit)))
    ):
        return Quantity(CLASS, codes=sample.distinct.tolist())
    codes = [] if chosen == quantities.REAL else _codes(values)
    values = values[~np.isin(values, codes)]
    if chosen == ANGLE or (not chosen and angles.seems_an_angle(name, values)):
        turn = angles.turn_of(values)
        usual = np.angle(np.exp(2j * np.pi * values / turn).mean()) * turn / (2 * np.pi)
        least = -turn / 2 if values.min() < 0 else 0.0
        return Quantity(ANGLE, Bounds(least), [], turn, float(usual - turn / 2))
    bounds = {
        quantities.REAL: Bounds(),
        BOUNDED: Bounds(float(values.min()), float(values.max())),
        **dict.fromkeys((POSITIVE, COUNT, OFTEN_ZERO), Bounds(0.0)),
    }.get(chosen) or Bounds.of(values)
    kind = chosen or _inferred(sample, values, bounds)
    return Quantity(kind, bounds, codes, wrong=float(values.std()))


def _inferred(sample: Sample, values: Array, bounds: Bounds) -> str:
    series = sample.series.T
    histories = list(np.arange(series.size).reshape(series.shape))
    if np.isfinite(series).any() and quantities.is_a_total(series.ravel(), histories):
        return TOTAL
    if quantities.is_often_zero(values):
        return OFTEN_ZERO
    is_whole = values.min() in (0, 1) and not (values % 1).any()
    return COUNT if is_whole and bounds.most is None else bounds.quantity


def _seems_classes(sample: Sample, unit: str) -> bool:
    """Whole numbers that lie in patches, and do not shade from one into the next."""
    distinct = sample.distinct
    assert distinct is not None
    if (distinct % 1).any() or unit not in ("", "1") or len(distinct) < 2:
        return False
    in_time = np.stack([sample.series[:-1].ravel(), sample.series[1:].ravel()])
    for pairs in (sample.pairs, in_time):
        ranks = np.searchsorted(distinct, pairs[:, np.isfinite(pairs).all(0)])
        commonest = np.bincount(ranks.ravel(), minlength=1).argmax()
        steps = np.abs(ranks[0] - ranks[1])[(ranks != commonest).any(0)]
        if len(steps) and (steps == 0).mean() >= PATCHY:
            is_even = len(set(np.diff(distinct))) == 1
            is_graded = is_even and (steps == 1).sum() > GRADED * (steps > 0).sum()
            return len(distinct) == 2 or not is_graded
    return False


def _codes(values: Array) -> list[float]:
    """The few values that recur far beyond either end of the measurements."""
    distinct, counts = np.unique(values, return_counts=True)
    codes: list[float] = []
    for sign in (1, -1):
        is_left = ~np.isin(distinct, codes)
        own, n_each = (sign * distinct[is_left])[::sign], counts[is_left][::sign]
        for count in range(min(MOST_CODES, len(own) - FEWEST_MEASURED), 0, -1):
            extent = own[-count - 1] - own[min(MOST_CODES, len(own) // 10)]
            is_far = own[-count] - own[-count - 1] > CODE_DISTANCE * extent
            if is_far and np.median(n_each[-count:]) >= FEWEST_OF_A_CODE:
                codes += (sign * own[-count:]).tolist()
                break
    return sorted(codes)
