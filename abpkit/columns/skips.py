"""Questions that are skipped: a column that is empty whenever another has certain values."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.

from abpkit.columns.column import Column
from abpkit.media.names import words_of
from abpkit.runtime.arrays import Array

BEYOND_CHANCE = 14.0  # In nats, on top of what the search itself could have found.
MOST_EXCEPTIONS = 0.02  # Some people answer a question that was not for them.
MOST_VALUES = 100  # Of a gate, the commonest.
MOST_GATES = 3  # Of one column.
MOST_PAIRS = 20_000
SEARCHED_ROWS = 20_000
LISTED_VALUES = 4
# A flag that says that a reading is missing does not say that there was nothing to read.
_FLAG_NAMES = {"flag", "flags", "qc", "qa", "quality", "qualifier", "validity", "valid"}
_FAULTS = re.compile(r"miss.*|err.*|fault.*|fail.*|bad|invalid|offline|no data", re.IGNORECASE)


@dataclass(frozen=True)
class Skip:
    """The column at `place` does not apply where the `gate` column has one of some `quantities`.

    otherwise: the gate's commonest other quantity. blank_share: the column's, where it applies.
    """

    place: int
    gate: int
    quantities: list[float]
    otherwise: float
    blank_share: float

    def holds_in(self, gate: Array) -> Array:
        return np.isin(gate, self.quantities)

    def condition(self, columns: Sequence[Column]) -> str:
        gate = columns[self.gate]
        cells = gate.cells(np.array(self.quantities[:LISTED_VALUES]))
        listed = ["blank" if x is None else str(x).removesuffix(".0") for x in cells]
        more = len(self.quantities) - len(listed)
        return f"{gate.name} is {' or '.join(listed + [f'{more} more'] * bool(more))}"

    def spelled(self, columns: Sequence[Column]) -> str:
        return f"{columns[self.place].name} does not apply where {self.condition(columns)}"


def obey_skips(skips: Sequence[Skip], values: dict[int, Array], gaps: Mapping[int, Array]) -> None:
    """Change fills so that whoever answered was asked, and whoever was not asked has no answer."""
    for skip in skips:
        has_answered = ~gaps[skip.place] & ~np.isnan(values[skip.place])
        is_wrong = gaps[skip.gate] & has_answered & skip.holds_in(values[skip.gate])
        values[skip.gate] = np.where(is_wrong, skip.otherwise, values[skip.gate])
    for skip in skips:
        is_skipped = gaps[skip.place] & skip.holds_in(values[skip.gate])
        values[skip.place] = np.where(is_skipped, np.nan, values[skip.place])


@dataclass(frozen=True)
class _Gate:
    """A column's commonest `quantities`, and each row's place among them, or -1 for any other."""

    place: int
    quantities: Array
    codes: Array
    is_known: Array


def find_skips(
    values: Mapping[int, Array], columns: Sequence[Column], order: Array | None
) -> list[Skip]:
    """The skips among some columns' quantities. The rows of a log have an `order` in time."""
    rows = slice(SEARCHED_ROWS) if order is None else order[:SEARCHED_ROWS]
    gates = [_gate(place, own[rows]) for place, own in values.items() if _can_gate(columns[place])]
    gates = [gate for gate in gates if len(gate.quantities)]
    blanks = {place: np.isnan(own) for place, own in values.items() if np.isnan(own).any()}
    if not 0 < len(gates) * len(blanks) <= MOST_PAIRS:
        return []
    needed = BEYOND_CHANCE + math.log(len(gates) * len(blanks))
    skips = []
    for place, is_blank in blanks.items():
        others = [gate for gate in gates if gate.place != place]
        for gate, quantities in _gates_of(is_blank[rows], others, needed, order is not None):
            is_skipped = np.isin(values[gate], quantities)
            applies = ~is_skipped & ~np.isnan(values[gate])
            is_true_of_all = is_blank[is_skipped].mean() >= 1 - MOST_EXCEPTIONS
            if is_true_of_all and not _tells_of_faults(columns[gate], quantities):
                rest, counts = np.unique(values[gate][applies], return_counts=True)
                share = (is_blank[applies].sum() + 1) / (applies.sum() + 2)
                otherwise = float(rest[counts.argmax()])
                skips.append(Skip(place, gate, quantities.tolist(), otherwise, float(share)))
    return skips


def _can_gate(column: Column) -> bool:
    is_a_flag = bool(_FLAG_NAMES.intersection(words_of(column.name)))
    return column.is_a_channel and not (column.date_format or column.limits or is_a_flag)


def _tells_of_faults(gate: Column, quantities: Array) -> bool:
    return any(_FAULTS.fullmatch(str(cell).strip()) for cell in gate.cells(quantities))


def _gate(place: int, values: Array) -> _Gate:
    is_known = ~np.isnan(values)
    distinct, counts = np.unique(values[is_known], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:MOST_VALUES]
    quantities = np.sort(distinct[commonest[counts[commonest] > 2]])
    codes = np.where(np.isin(values, quantities), np.searchsorted(quantities, values), -1)
    return _Gate(place, quantities, codes, is_known)


def _gates_of(
    is_blank: Array, gates: list[_Gate], needed: float, is_in_order: bool
) -> Iterator[tuple[int, Array]]:
    """Each gate of one column with its quantities, from the one that explains the most."""
    is_open = np.ones(len(is_blank), bool)
    for _ in range(MOST_GATES if gates else 0):
        evidence = [_evidence(gate, is_blank, is_open, is_in_order) for gate in gates]
        gate, own = max(zip(gates, evidence, strict=True), key=lambda pair: pair[1].sum())
        if own.sum() < needed:
            return
        yield gate.place, gate.quantities[own > 0]
        is_open &= ~np.isin(gate.codes, np.flatnonzero(own > 0))


def _evidence(gate: _Gate, is_blank: Array, is_open: Array, is_in_order: bool) -> Array:
    """For each quantity of a gate, the evidence in nats that a column is empty wherever it stands.

    It is n KL(q ‖ p) - log(quantities), for n rows of which a share q is blank, and a share p in
    all. In a log, a whole run of rows counts as one, since one outage may cover it.
    """
    count = len(gate.quantities)
    is_counted = is_open & (gate.codes >= 0)
    is_shown = is_open & gate.is_known
    if is_blank[is_shown].all():
        return np.zeros(count)
    codes = gate.codes[is_counted]
    n_rows = np.bincount(codes, minlength=count)
    shares = np.bincount(codes, is_blank[is_counted], count) / n_rows.clip(min=1)
    if is_in_order:
        # Rows are apart only if the column has a value between them.
        outages = np.cumsum(~is_blank)[is_counted]
        n_rows = np.bincount(np.unique(outages * count + codes) % count, minlength=count)
    usual = is_blank[is_shown].mean()
    divergence = scipy.special.rel_entr(shares, usual) + scipy.special.rel_entr(
        1 - shares, 1 - usual
    )
    evidence = n_rows * np.nan_to_num(divergence, posinf=0) - math.log(count)
    is_skipped = (shares >= 1 - MOST_EXCEPTIONS) & (shares > usual)
    return np.asarray(np.where(is_skipped, evidence.clip(min=0), 0))
