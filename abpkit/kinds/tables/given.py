"""The values at which `synthesize --given` holds some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from abpkit.columns.column import KEPT, Column
from abpkit.columns.new_rows import new_quantities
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


def obeying_the_rules(rows: Tensor, recoding: Recoding, given: Quantities) -> Tensor:
    """New rows, in which the rules have moved only the columns that are not given."""
    wanted = new_quantities(rows, recoding, given)
    ruled = as_rows(recoding, wanted, len(rows))
    ruled = rows.where(ruled.isnan(), ruled)  # What does not apply is emptied again later.
    written = new_quantities(ruled, recoding, {})
    for place in recoding.ruled:
        column = recoding.columns[place]
        is_broken = wanted[place] < column.floor
        if place in given:
            slack = 0 if column.levels else 1.5 * column.step + 1e-4 * column.deviation
            is_broken = ~(np.abs(written[place] - given[place]) <= slack)
        if is_broken.mean() > 0.5 and (place not in given or _is_tied(recoding, place, given)):
            raise _refusal(recoding, place)
    return ruled


def _is_tied(recoding: Recoding, place: int, given: Quantities) -> bool:
    """Whether another given column has any rule, without which this one could not be at fault."""
    return bool(given.keys() & set(recoding.ruled) - {place})


def _refusal(recoding: Recoding, place: int) -> AbpError:
    named = [x.places for x in recoding.rules.every] + [[x.place, x.gate] for x in recoding.skips]
    rules = [x for x, own in zip(recoding.spelled_rules(), named, strict=True) if place in own]
    return AbpError(
        f"--given: no row can have those values under the table's rule, {' and '.join(rules)}. "
        "Change one, or train with --no-rules."
    )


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
