"""Move guesses as little as will satisfy some equations and orders, and round them in turn.

With A the equations' derivatives by the open cells, r their residuals and S the cells' scales, a
step of Gauss and Newton's method for the least Σ (Δx / S)² is

    Δx = -S² Aᵀ (A S² Aᵀ)⁻¹ r.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abpkit.columns.rules.cells import Cells
from abpkit.columns.rules.equations import Equation
from abpkit.columns.rules.orders import Order
from abpkit.runtime.arrays import Array, row_slices

MOST_STEPS = 12
STILL = 1e-7  # A step of less, in scales, ends the search.
RIDGE = 1e-10  # Two equations may say the same of a row's open cells.


def settle(equations: Sequence[Equation], orders: Sequence[Order], cells: Cells) -> None:
    """Close every open cell that they name. Totals go last, so that they are computed exactly."""
    for places in _connected([*equations, *orders]):
        system = _System(
            places,
            [equation for equation in equations if equation.places[0] in places],
            [order for order in orders if order.places[0] in places],
            cells,
        )
        outcomes = {equation.outcome for equation in system.equations}
        rows = np.flatnonzero(cells.table(places)[1].any(1))
        for place in sorted(places, key=outcomes.__contains__):
            for part in row_slices(len(rows), len(places) * (1 + len(system.equations)), 2**22):
                system.project(rows[part])
            rows = np.flatnonzero(cells.is_open[place])
            cells.close(place, rows, system.rounded(place, rows))
            system.deduce()


def _connected(rules: list[Equation | Order]) -> list[list[int]]:
    """The sets of places that rules tie together."""
    sets: list[set[int]] = []
    for rule in rules:
        touching = [own for own in sets if own.intersection(rule.places)]
        sets = [own for own in sets if own not in touching] + [set(rule.places).union(*touching)]
    return [sorted(own) for own in sets]


@dataclass(frozen=True)
class _System:
    places: list[int]
    equations: list[Equation]
    orders: list[Order]
    cells: Cells

    def _indices(self, rule: Equation | Order) -> list[int]:
        return [self.places.index(place) for place in rule.places]

    def deduce(self) -> None:
        n_set = -1
        while n_set != self.cells.n_set:
            n_set = self.cells.n_set
            for equation in self.equations:
                equation.deduce(self.cells)

    def project(self, rows: Array) -> None:
        columns = [self.cells.columns[place] for place in self.places]
        values, is_open = self.cells.table(self.places, rows)
        floors = np.array([column.floor for column in columns])
        scales = np.column_stack(
            [x.scale_at(own) for x, own in zip(columns, values.T, strict=True)]
        )
        scales = np.where(is_open & ~np.isnan(values), scales, 0)
        for _ in range(MOST_STEPS):
            before = values.copy()
            if self.equations:
                values += self._step(values, scales)
            # A cell that reaches zero stays there, and the others make up for it.
            is_under = (values < floors) & (scales > 0)
            values = np.where(is_under, floors, values)
            scales = np.where(is_under, 1e-4 * scales, scales)
            for order in self.orders:
                self._put_in_order(values, scales, order)
            if not (np.abs(values - before) > STILL * scales).any():
                break
        for index, place in enumerate(self.places):
            self.cells.values[place][rows] = values[:, index]

    def _step(self, values: Array, scales: Array) -> Array:
        slopes = np.zeros((len(values), len(self.equations), len(self.places)))
        residuals = np.zeros(slopes.shape[:2])
        with np.errstate(all="ignore"):
            for index, equation in enumerate(self.equations):
                own = self._indices(equation)
                slopes[:, index, own] = equation.slopes(values[:, own]) * scales[:, own]
                residuals[:, index] = self._beyond_rounding(equation, values[:, own])
            lengths = np.linalg.norm(slopes, axis=2)
            is_active = np.isfinite(residuals + lengths) & (lengths > 0)
            slopes = np.where(is_active[..., None], slopes / lengths[..., None], 0)
            residuals = np.where(is_active, residuals / lengths, 0)
        gram = slopes @ slopes.swapaxes(1, 2) + RIDGE * np.eye(len(self.equations))
        multipliers = np.linalg.solve(gram, residuals[..., None])
        return np.asarray(-scales * (slopes * multipliers).sum(1))

    def _beyond_rounding(self, equation: Equation, values: Array) -> Array:
        """The residuals, with zeros where the rounding of one cell explains them."""
        steps = [self.cells.columns[place].step for place in equation.places]
        rounding = (np.abs(equation.slopes(values)) * steps).max(1) / 2
        residuals = equation.residuals(values)
        return np.where(np.abs(residuals) < rounding, 0, residuals)

    def _put_in_order(self, values: Array, scales: Array, order: Order) -> None:
        low, high = self._indices(order)
        excess = np.nan_to_num(values[:, low] + order.margin - values[:, high]).clip(0)
        total = (scales[:, low] ** 2 + scales[:, high] ** 2).clip(1e-300)
        values[:, low] -= excess * (scales[:, low] ** 2 / total)
        values[:, high] += excess * (scales[:, high] ** 2 / total)

    def rounded(self, place: int, rows: Array) -> Array:
        """The nearest quantities that the column can spell, and that keep every order."""
        cells = self.cells
        column = cells.columns[place]
        values = cells.values[place][rows]
        is_as_guessed = (
            (values >= column.ends[0]) & (values <= column.ends[1]) & (not self.equations)
        )
        values = np.where(is_as_guessed, column.nearest(values), column.rounded(values))
        for order in (order for order in self.orders if place in order.places):
            is_lower = place == order.places[0]
            other = order.places[is_lower]
            partner = np.where(cells.is_open[other][rows], np.nan, cells.values[other][rows])
            # Less than half a step inside the bound, so that rounding cannot cross it.
            inside = order.margin + 0.499 * column.step
            if is_lower:
                values = np.fmin(values, column.rounded(partner - inside))
            else:
                values = np.fmax(values, column.rounded(partner + inside))
        return values
