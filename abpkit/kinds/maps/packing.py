"""Between a variable's stored numbers and the values that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from abpkit.media.arrays import Array

_UNWRITTEN = 9.96e36  # NetCDF leaves about this in floats that nothing was written to.
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    """value = stored · scale + offset. gaps: stored numbers that mark one. valid: their range."""

    dtype: np.dtype[Any]
    scale: float
    offset: float
    gaps: Array
    valid: tuple[float, float]

    @classmethod
    def of(
        cls, stored: np.dtype[Any], attributes: Mapping[Any, Any], missing: float | None
    ) -> Self:
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored.newbyteorder("=")
        scale, offset = (
            float(np.ravel(attributes.get(name, usual))[0])
            for name, usual in (("scale_factor", 1), ("add_offset", 0))
        )

        def numbers(name: str, is_limit: bool = False) -> Array:
            found = np.ravel(attributes.get(name, []))
            if is_limit and found.dtype.kind == "f" and dtype.kind != "f":  # Given unpacked.
                return (found - offset) / scale
            return found.astype(stored).astype(dtype) if unsigned else found.astype(float)

        widest = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        ends = np.sort(numbers("valid_range", True))
        low = max([max(float(widest.min), -_UNWRITTEN), *numbers("valid_min", True), *ends[:1]])
        high = min([min(float(widest.max), _UNWRITTEN), *numbers("valid_max", True), *ends[1:]])
        named = [] if missing is None else [missing, (missing - offset) / scale]
        gaps = np.concatenate([numbers("_FillValue"), numbers("missing_value"), named])
        return cls(
            dtype, scale, offset, gaps.astype(dtype if dtype.kind == "f" else float), (low, high)
        )

    def is_gap(self, stored: Array) -> Array:
        numbers = stored.astype(self.dtype, copy=False)
        return ~((numbers >= self.valid[0]) & (numbers <= self.valid[1])) | np.isin(
            numbers, self.gaps
        )

    def unpack(self, stored: Array) -> Array:
        """Floats, with NaN in the gaps."""
        values = stored.astype(self.dtype, copy=False) * np.float64(self.scale) + self.offset
        return np.where(self.is_gap(stored), np.nan, values).astype(np.float32)

    def pack(self, values: Array) -> Array:
        """The nearest stored numbers that are valid, and that mark no gap."""
        low, high = self.valid
        exact = (values.astype(float) - self.offset) / self.scale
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
