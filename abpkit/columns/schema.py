"""What a model keeps of a table's columns."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from abpkit.columns.column import KINDS, ONE_HOT, Column
from abpkit.columns.new_rows import sample_frame
from abpkit.columns.plain_medium import RowSchema
from abpkit.columns.recoding import ExtraChannel, Recoding
from abpkit.columns.rules import Rules
from abpkit.columns.skips import Skip
from abpkit.runtime.arrays import Array

MOST_LEVELS = 1000


@dataclass(frozen=True, kw_only=True)
class TableSchema(RowSchema):
    """The type of each column, their rules, the extra channels, and any units by column name."""

    types: list[Column]
    rules: Rules = field(default_factory=Rules)
    extras: list[ExtraChannel] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    skips: list[Skip] = field(default_factory=list)

    @cached_property
    def recoding(self) -> Recoding:
        return Recoding(self.types, self.rules, self.extras, self.skips)

    def fits(self, shape: tuple[int, ...]) -> bool:
        channels = self.recoding.channels
        has_places = set(self.recoding.places) <= set(range(len(self.types)))
        return len(channels) == shape[0] and has_places and all(map(_is_sound, channels))

    def arrange(self, signals: Tensor) -> Array:
        numeric = [column.numeric for column in self.types]
        frame = sample_frame(signals, self.recoding).loc[:, numeric]
        return np.asarray(frame.to_numpy(np.float32, na_value=np.nan))

    def findings(self) -> list[tuple[str, str]]:
        by_kind: dict[str, list[str]] = {}
        for column in self.types:
            by_kind.setdefault(column.label, []).append(column.name or "(unnamed)")
        types = [(f"Columns: {kind}", ", ".join(names)) for kind, names in by_kind.items()]
        return types + [("Rule", line) for line in self.recoding.spelled_rules()]


def _is_sound(column: Column) -> bool:
    numbers = column.low, column.high, column.deviation, column.step, column.centre, column.scale
    return (
        column.kind in (*KINDS, ONE_HOT)
        and len(column.levels) <= MOST_LEVELS
        and column.scale > 0
        and all(map(math.isfinite, (*numbers, *column.ends)))
    )
