"""The values at which `synthesize --given` holds some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from abpkit.kinds.tables.columns import Column, learned
from abpkit.media.formats import Facts
from abpkit.media.names import match
from abpkit.runtime.errors import AbpError, unknown_name


def given_row(facts: Facts, given: Mapping[str, Any]) -> Tensor:
    """[1, columns], with NaN wherever no value is given."""
    columns = learned(facts)
    names = [column.name for column in columns]
    row = torch.full((1, len(columns)), torch.nan)
    for (name, value), place in zip(given.items(), match(list(given), names), strict=True):
        if place is None:
            raise unknown_name("--given", name, names, "The columns")
        row[0, place] = _encoded(columns[place], name, value)
    return row


def _encoded(column: Column, name: str, value: Any) -> float:
    import pandas

    quantity = column.quantities(pandas.Series([value]))
    if np.isnan(quantity[0]) and column.levels:
        raise unknown_name(f"--given {name}", str(value), map(str, column.levels))
    coded = column.encode(quantity)
    if np.isnan(quantity[0]) or not np.isclose(column.decode(coded), quantity, 1e-9)[0]:
        some = column.cells(np.array(column.values or [column.low, column.high]))
        raise AbpError(
            f"--given {name}={value}: the column holds no such value. "
            f"Give one like {(', ' if column.values else ' to ').join(map(str, some))}."
        )
    return float(coded[0])
