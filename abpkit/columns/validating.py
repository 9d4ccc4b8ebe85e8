"""How the columns of a table or a log are withheld and scored."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from abpkit.columns.column import KEPT
from abpkit.columns.recoding import DIFFERENCE, PARTS, Recoding
from abpkit.data.store import Store
from abpkit.plan.quantities import ANGLE
from abpkit.validation.judging import Variable
from abpkit.validation.withholding import Pattern, Withheld


def tying(pattern: Pattern, recoding: Recoding) -> Pattern:
    """A pattern that withholds an extra channel with whatever would give it away."""

    def withhold(store: Store, share: float, rng: torch.Generator) -> Withheld | None:
        withheld = pattern(store, share, rng)
        if withheld is None:
            return None
        hidden = withheld.hidden.clone()
        for index, (role, places) in enumerate(recoding.sources):
            if role == PARTS[1]:
                hidden[:, index] = hidden[:, index - 1]
            elif role == DIFFERENCE:
                own = [recoding.channel("", n) for n in places if recoding.columns[n].is_a_channel]
                hidden[:, index] = hidden[:, own].any(1)
        return replace(withheld, hidden=hidden & store.on_host(withheld.rows).observed)

    return withhold if recoding.extras else pattern


def variables_of(recoding: Recoding, units: Mapping[str, str]) -> list[Variable]:
    """A variable for each column that is modelled."""
    variables = []
    for place, column in enumerate(recoding.columns):
        if column.kind in KEPT:
            continue
        roles = PARTS if column.kind == ANGLE else ("",)
        channel, *tied = (recoding.channel(role, place) for role in roles)
        unit = units.get(column.name, "")
        if column.levels or column.date_format:
            unit = "wrong" if column.is_of_words else "levels" if column.levels else "days"
        difference = partial(_difference, recoding, place)
        variables.append(Variable(column.name, [channel], difference, unit, tied))
    return variables


def _difference(recoding: Recoding, place: int, fills: Tensor, truth: Tensor) -> Tensor:
    """[rows, 1]: how far a column's fills, as it would hold them, are from the truth."""
    column = recoding.columns[place]
    differences = recoding.nearest(fills.numpy(), place) - recoding.guess(truth.numpy(), place)
    if column.is_of_words:
        differences = np.abs(differences).round().clip(max=1)
    elif column.turn:
        differences = (differences + column.turn / 2) % column.turn - column.turn / 2
    return torch.from_numpy(differences)[:, None]
