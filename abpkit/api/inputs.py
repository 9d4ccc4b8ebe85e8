"""DATA as a caller gives it, with what is said about it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from abpkit.api.conditions import GivenConditions
from abpkit.api.torch_data import is_torch_data, spill
from abpkit.media.arrays import checked, has_nan
from abpkit.media.base import Medium
from abpkit.media.markers import Markers, Missing
from abpkit.media.polars_frames import is_polars, to_pandas, with_gaps_from
from abpkit.media.selection import path_of
from abpkit.media.sources import Source, are_paths, is_frame, is_xarray
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

Values = ArrayLike | Tensor
Data = (
    str
    | os.PathLike[str]
    | Sequence[str | os.PathLike[str]]
    | Values
    | Dataset[Any]
    | DataLoader[Any]
)
Condition = Values | str | os.PathLike[str] | bool


@dataclass(frozen=True)
class Inputs:
    """DATA, with what the caller said about it.

    source: a path, or an array that may be masked. None stands for the built-in example.
    acquisition: [examples, ...]. shape: a signal's, where the source holds only measurements.
    are_rows: the source has two axes, of which the first is known to count the examples.
    """

    source: Source | None
    acquisition: Tensor | None = None
    shape: tuple[int, ...] | None = None
    conditions: GivenConditions | None = None
    are_rows: bool = False

    @classmethod
    def of(
        cls,
        data: Data | None,
        mask: Values | None = None,
        acquisition: Values | None = None,
        shape: tuple[int, ...] | None = None,
        condition: Condition | None = None,
    ) -> Self:
        source: Source | None
        spilled = spill(data, keeps_labels=condition is not None) if is_torch_data(data) else None
        data = spilled.array if spilled else data
        data = to_pandas(data) if is_polars(data) else data
        data = cast(Any, data).to_frame() if _is_dated_series(data) else data
        data = [data] if isinstance(data, str | os.PathLike) else data
        if data is None or are_paths(data):
            if mask is not None:
                raise AbpError("mask=: it goes with an array. For files, use masked:file=PATH.")
            source = None if data is None else path_of(cast(Any, data))
        elif is_frame(data) and mask is not None and np.asarray(data).dtype.kind not in "biuf":
            frame = cast(Any, data)
            source = frame.mask(np.ma.getmaskarray(_masked(np.zeros(frame.shape), to_array(mask))))
        elif mask is None and (
            is_frame(data) or (is_xarray(data) and getattr(data, "ndim", 3) > 2)
        ):
            source = cast(Array, data)  # Its medium reads it, or takes it as an array.
        else:
            source = _data_as_array(data)
            checked(source.real, "DATA")
            source = source if mask is None else _masked(source, to_array(mask))
        if shape is not None and not (np.ndim(shape) == 1 and len(shape) and min(shape) > 0):
            raise AbpError(f"shape={shape}: it is not a shape. Give (channels, height, width).")
        sides = None if shape is None else tuple(map(int, shape))
        acquired = None if acquisition is None else _acquisition(acquisition)
        conditions = GivenConditions.of(condition, source, spilled.labels if spilled else None)
        return cls(source, acquired, sides, conditions, bool(spilled and spilled.array.ndim == 2))

    def for_medium(self, medium: Medium, missing: Missing | None) -> Self:
        """The inputs with an array's gaps masked, and with labels only if the medium reads them."""
        source = self.source
        if is_xarray(source) and not medium.labelled:
            if hasattr(source, "data_vars"):
                raise AbpError("DATA: a Dataset holds maps. Use --model grid, or give one array.")
            source = np.asarray(source)
        if is_frame(source) and not medium.takes_frames:
            source = np.asarray(source)
        if missing is not None and isinstance(source, np.ndarray):
            source = Markers.of(missing).masked(source)
        return replace(self, source=source)

    @property
    def is_masked(self) -> bool:
        return isinstance(self.source, np.ma.MaskedArray)

    @property
    def has_gaps(self) -> bool:
        source = self.source
        if is_frame(source):
            return bool(cast(Any, source).isna().to_numpy().any())
        if not isinstance(source, np.ndarray):
            return False
        return bool(np.ma.is_masked(source) or has_nan(source))


def _is_dated_series(data: Any) -> bool:
    """Whether it is one column of pandas', with the time as its index."""
    if not hasattr(data, "to_frame") or not hasattr(data, "iloc"):
        return False
    return data.index.dtype.kind == "M" or hasattr(data.index.dtype, "freq")


def _data_as_array(data: Any) -> Array:
    """DATA that is no path and no labelled object, as an array with at least one axis."""
    complaint = (
        f"DATA: it is of type {type(data).__name__}, and is no array of numbers. "
        "Give a path, an array, a tensor, a data frame or a Dataset."
    )
    try:
        array = to_array(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise AbpError(complaint) from error
    if array.ndim == 0:
        raise AbpError(complaint)
    return array


def to_array(values: Values) -> Array:
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)


def same_kind(data: Any, filled: Any) -> Any:
    """An array or a data set of results, as the kind of object that `data` is."""
    if is_polars(data):
        return with_gaps_from(data, same_kind(to_pandas(data), filled))
    if _is_dated_series(data) and np.ndim(filled) == 2:
        if is_frame(filled) and filled.shape[1] > 1:  # It has flags or intervals.
            return filled
        column = same_kind(data.to_frame(), filled).iloc[:, 0]
        return column.rename(data.name)
    if isinstance(data, Tensor):
        return torch.from_numpy(filled).to(data.device)
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.MaskedArray(filled, np.isnan(filled), fill_value=data.fill_value)
    if is_xarray(data) and hasattr(data, "data_vars"):
        return filled
    if is_xarray(data):
        return data.copy(data=filled[data.name or "values"].data if is_xarray(filled) else filled)
    if hasattr(data, "iloc") and not is_frame(filled):
        return data.mask(data.to_numpy() != filled, filled).astype(data.dtypes)
    return filled


def _masked(array: Array, mask: Array) -> Array:
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise AbpError("mask=: it holds more than 0 and 1. Give True where a value is missing.")
    has_channels = array.ndim > 2 and array.shape[-1] <= 4 and mask.ndim < array.ndim
    shaped = mask[..., None] if has_channels else mask
    try:
        return np.ma.MaskedArray(array, np.broadcast_to(shaped, array.shape).astype(bool))
    except ValueError as error:
        raise AbpError(
            f"mask=: its shape, {mask.shape}, does not fit DATA's, {array.shape}. "
            "Give DATA's, with or without the examples and the channels."
        ) from error


def _acquisition(values: Values) -> Tensor:
    array = to_array(values)
    if array.ndim == 0 or array.dtype.kind not in "biufc":
        raise AbpError("acquisition=: it is not an array of numbers. Give [examples, ...].")
    narrow = {"f": torch.float32, "c": torch.complex64}.get(array.dtype.kind)
    return torch.tensor(np.ascontiguousarray(array), dtype=narrow)
