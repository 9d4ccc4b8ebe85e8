"""Which of a variable's numbers are gaps: in a file by its attributes, and in memory by NaN."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.datasets.packing import LIMITS, Packing, numbers_of
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning

if TYPE_CHECKING:
    from xarray import DataArray

# xarray moves these from a variable's attributes to its encoding when it decodes the values.
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
SAMPLED_VALUES = 2**16


def packing_of(
    variable: "DataArray", missing: Sequence[float], in_file: bool, unwritten: float | None
) -> Packing:
    if in_file or variable.attrs.keys() & set(PACKING_ATTRIBUTES):
        return Packing.of(variable.dtype, _with_stored_limits(variable), missing, unwritten)
    return _in_memory(variable, missing)


def _in_memory(variable: "DataArray", missing: Sequence[float]) -> Packing:
    """Every finite value is observed. How it would be written only limits the fills."""
    plain = Packing.of(variable.dtype, {}, missing)
    encoding = {
        key: variable.encoding[key] for key in PACKING_ATTRIBUTES if key in variable.encoding
    }
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    written = Packing.of(
        stored if stored.kind in "iuf" else variable.dtype, variable.attrs | encoding
    )

    def unpacked(numbers: Array) -> Array:
        return numbers.astype(float) * written.scale + written.offset

    ends = replace(written, levels=np.empty(0)).pack(np.array([-math.inf, math.inf]))
    low, high = np.clip(unpacked(ends), *plain.valid).tolist()
    return replace(
        plain, writable=(low, high), levels=unpacked(written.levels), codes=unpacked(written.codes)
    )


def _with_stored_limits(variable: "DataArray") -> dict[Any, Any]:
    """A variable's attributes, with any valid range in stored numbers."""
    others = {key: value for key, value in variable.attrs.items() if key not in LIMITS}
    limits = {key: variable.attrs[key] for key in LIMITS if key in variable.attrs}
    if not limits:
        return others
    if not all(len(numbers_of(limit)) for limit in limits.values()):
        message = f"The valid range of '{variable.name}' is not numbers, and is passed over."
        warnings.warn(message, AbpWarning, stacklevel=1)
        return others
    packing = Packing.of(variable.dtype, others)
    is_packed = (packing.scale, packing.offset) != (1, 0)
    could_be_unpacked = all(np.ravel(limit).dtype.kind == "f" for limit in limits.values())
    if not (is_packed and could_be_unpacked):
        return others | limits
    sample = _sample(variable)
    sample = sample[~packing.is_gap(sample)]
    packed = {key: (np.ravel(x) - packing.offset) / packing.scale for key, x in limits.items()}
    n_as_unpacked = int(Packing.of(variable.dtype, others | packed).is_gap(sample).sum())
    n_as_stored = _n_masked_by_netcdf4(sample, others | limits)
    # Many published files give it unpacked, which netCDF4 passes over, or takes for all gaps.
    if n_as_stored is not None and n_as_stored <= max(n_as_unpacked, len(sample) // 2):
        return others | limits
    return others if 2 * n_as_unpacked > len(sample) else others | packed


def _sample(variable: "DataArray") -> Array:
    """A sample from all over the longest axis, and from the middle of other large ones."""
    side = round(SAMPLED_VALUES ** (1 / variable.ndim))
    strides = {
        axis: slice(None, None, math.ceil(size / side)) for axis, size in variable.sizes.items()
    }
    return variable.variable.isel(strides).values.ravel()


def _n_masked_by_netcdf4(stored: Array, attributes: Mapping[Any, Any]) -> int | None:
    """How many stored numbers netCDF4 masks by a valid range, or None if it cannot use that."""
    import netCDF4

    with netCDF4.Dataset("probe", "w", diskless=True) as file:
        file.createDimension("values", len(stored))
        dtype = stored.dtype.newbyteorder("=")
        probe = file.createVariable("probe", dtype, ("values",), fill_value=False)
        probe[:] = stored
        probe.setncatts(
            {key: attributes[key] for key in (*LIMITS, "_Unsigned") if key in attributes}
        )
        with warnings.catch_warnings(record=True, action="always") as complaints:
            count = int(np.ma.getmaskarray(probe[:]).sum())
    return None if complaints else count
