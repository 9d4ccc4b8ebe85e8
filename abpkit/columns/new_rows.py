"""From a model's samples to the rows of a new table."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from abpkit.columns.column import KEPT
from abpkit.columns.recoding import Quantities, Recoding

if TYPE_CHECKING:
    from pandas import DataFrame


def new_quantities(rows: Tensor, recoding: Recoding, given: Quantities) -> Quantities:
    """The quantities of new rows, which obey the rules, and all have the `given` values."""
    gaps = {
        place: np.full(len(rows), place not in given and recoding.columns[place].kind not in KEPT)
        for place in recoding.places
    }
    known = {place: given.get(place, np.array([np.nan])) for place in recoding.places}
    return dict(recoding.decode(rows.numpy(), known, gaps))


def sample_frame(rows: Tensor, recoding: Recoding) -> "DataFrame":
    """New rows as a data frame. Identifiers count up, and free text is empty."""
    import pandas

    quantities = new_quantities(rows, recoding, {})
    made = []
    for place, column in enumerate(recoding.columns):
        if column.kind == "identifier":
            cells = np.arange(1, len(rows) + 1)
        elif column.kind == "text":
            cells = np.full(len(rows), None)
        else:
            cells = column.cells(quantities[place])
        made.append(pandas.Series(cells, name=column.name).infer_objects())
    return pandas.concat(made, axis=1)
