"""Between a variable's stored numbers and the values that they stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from abpkit.media.markers import within
from abpkit.runtime.arrays import Array

_UNWRITTEN = 9.96e36  # NetCDF leaves about this in floats that nothing was written to.
SAMPLED = 4096
LIMITS = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Packing:
    """How values are stored: value = stored · scale + offset. All else is in stored numbers.

    gaps: those that mark one. valid: any beyond these two are gaps too.
    writable: a fill lies between these two. levels: a fill is one of these, if there are any.
    codes: those that say why there is no value, such as "land". They are never filled.
    ranges: of values, and not of stored numbers, that the user calls gaps.
    """

    dtype: np.dtype[Any]
    scale: float
    offset: float
    gaps: Array
    valid: tuple[float, float]
    writable: tuple[float, float]
    levels: Array
    codes: Array
    ranges: Sequence[tuple[float, float]] = ()

    @classmethod
    def of(
        cls,
        stored: np.dtype[Any],
        attributes: Mapping[Any, Any],
        missing: Sequence[float] = (),
        unwritten: float | None = None,
    ) -> Self:
        """The packing that some attributes describe.

        missing: more gaps, stored or not. unwritten: what the format leaves where nothing is.
        """
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored.newbyteorder("=")
        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0))[0])

        def numbers(name: str) -> Array:
            found = numbers_of(attributes.get(name, []))
            return (
                found.astype(stored).astype(dtype)
                if unsigned and found.dtype.kind == "i"
                else found
            )

        widest = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        ends = np.sort(numbers("valid_range"))
        low = float(max([float(widest.min), -_UNWRITTEN, *numbers("valid_min"), *ends[:1]]))
        high = float(min([float(widest.max), _UNWRITTEN, *numbers("valid_max"), *ends[1:]]))
        named = [*missing, *((marker - offset) / scale for marker in missing)]
        named += [] if unwritten is None else [unwritten]
        gaps = np.concatenate([numbers("_FillValue"), numbers("missing_value"), named])
        gaps = gaps.astype(dtype if dtype.kind == "f" else float)
        flags = numbers("flag_values").astype(gaps.dtype)
        flags = flags[~np.isin(flags, gaps)]
        is_valid = (flags >= low) & (flags <= high)
        return cls(
            dtype, scale, offset, gaps, (low, high), (low, high), flags[is_valid], flags[~is_valid]
        )

    def is_gap(self, stored: Array) -> Array:
        """Whether there is no value to learn from."""
        numbers = stored.astype(self.dtype, copy=False)
        is_valid = (numbers >= self.valid[0]) & (numbers <= self.valid[1])
        if self.ranges:
            is_valid &= ~within(numbers * np.float64(self.scale) + self.offset, self.ranges)
        return ~is_valid | np.isin(numbers, self.gaps) | self.is_code(stored)

    def is_code(self, stored: Array) -> Array:
        numbers = stored.astype(self.dtype, copy=False)
        found = np.zeros(numbers.shape, bool)
        for code in self.codes:  # Once unpacked, they are no longer exact.
            found |= np.isclose(numbers, code, rtol=1e-6 * (self.dtype.kind == "f"), atol=0)
        return found

    def unpack(self, stored: Array) -> Array:
        """Floats, with NaN in the gaps."""
        values = stored.astype(self.dtype, copy=False) * np.float64(self.scale) + self.offset
        return np.where(self.is_gap(stored), np.nan, values).astype(np.float32)

    def pack(self, values: Array) -> Array:
        """The nearest stored numbers that can be written, and that mark no gap."""
        low, high = self.writable
        exact = (values.astype(float) - self.offset) / self.scale
        if len(self.levels):
            levels = np.sort(self.levels)
            return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, exact)].astype(self.dtype)
        if self.dtype.kind == "f":
            floats = exact.clip(low, high).astype(self.dtype)
            inwards = np.nextafter(floats, self.dtype.type(low / 2 + high / 2 or 1))
            return np.where(self.is_gap(floats), inwards, floats)
        low = np.ceil(low)
        high = np.floor(min(high, 2.0**63 - 1024))
        exact = exact.clip(low, high)
        reach = len(self.gaps)
        numbers = exact.round()
        taken = np.isin(numbers, self.gaps)
        others = numbers[taken, None] + np.arange(-reach, reach + 1)
        unfit = np.isin(others, self.gaps) | (others < low) | (others > high)
        nearest = np.where(unfit, np.inf, np.abs(others - exact[taken, None])).argmin(1)
        numbers[taken] = others[np.arange(len(others)), nearest]
        return numbers.astype(self.dtype)

    def admitting(self, values: Array) -> Self:
        """The packing without any limits on fills that observed values show to be out of date."""
        stored = (values[~np.isnan(values)].astype(float) - self.offset) / self.scale
        some = stored[:: 1 + len(stored) // SAMPLED, None]
        if len(self.levels) and not np.isclose(some, self.levels).any(1).all():
            return replace(self, levels=self.levels[:0]).admitting(values)  # They are mere codes.
        if self.writable == self.valid or not len(stored):
            return self
        low, high = self.writable
        slack = 1e-6 * max(abs(stored.min()), abs(stored.max()))
        if low - slack <= stored.min() and stored.max() <= high + slack:
            return self
        return replace(self, writable=self.valid, levels=self.levels[:0])


def numbers_of(attribute: Any) -> Array:
    """The numbers of an attribute. One that is text has none."""
    found = np.ravel(attribute)
    return found if found.dtype.kind in "iuf" else np.empty(0)
