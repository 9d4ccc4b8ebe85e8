"""The values at which `synthesize --given` holds some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from abpkit.columns.column import KEPT, Column
from abpkit.columns.recoding import Quantities, Recoding
from abpkit.media.names import match
from abpkit.runtime.errors import AbpError, unknown_name


def given_quantities(recoding: Recoding, given: Mapping[str, Any]) -> Quantities:
    """One for each column that is given."""
    places = [n for n, column in enumerate(recoding.columns) if column.kind not in KEPT]
    names = [recoding.columns[place].name for place in places]
    quantities = {}
    for (name, value), index in zip(given.items(), match(list(given), names), strict=True):
        if index is None:
            raise unknown_name("--given", name, names, "The columns")
        quantities[places[index]] = _quantity(recoding.columns[places[index]], name, value)
    return quantities


def as_rows(recoding: Recoding, quantities: Quantities, count: int) -> Tensor:
    """So many rows of channels, with NaN wherever a column has no quantities."""
    whole = {n: np.broadcast_to(quantities.get(n, np.nan), count) for n in recoding.places}
    return torch.from_numpy(np.column_stack(list(recoding.encode(whole)))).float()


def _quantity(column: Column, name: str, value: Any) -> Any:
    import pandas

    quantity = column.quantities(pandas.Series([value]))
    if np.isnan(quantity[0]) and column.levels:
        raise unknown_name(f"--given {name}", str(value), map(str, column.levels))
    if np.isnan(quantity[0]) or not np.isclose(column.nearest(quantity), quantity, 1e-9)[0]:
        some = column.cells(np.array(column.values or [column.low, column.high]))
        raise AbpError(
            f"--given {name}={value}: the column holds no such value. "
            f"Give one like {(', ' if column.values else ' to ').join(map(str, some))}."
        )
    return quantity
