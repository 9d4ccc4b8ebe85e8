"""Sums and products that hold in every row."""

import math
from dataclasses import dataclass

import numpy as np

from abpkit.columns.rules.cells import Cells
from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class Equation:
    """Σⱼ cⱼ xⱼ = constant, or for a product Πⱼ xⱼ^cⱼ = constant. coefficients: the cⱼ."""

    places: list[int]
    coefficients: list[float]
    constant: float
    is_product: bool

    @property
    def outcome(self) -> int | None:
        """The place of the column that stands alone on its side, as a total does."""
        signs = np.sign(self.coefficients)
        alone = [
            n for n, sign in zip(self.places, signs, strict=True) if (signs == sign).sum() == 1
        ]
        return alone[0] if alone else None

    def residuals(self, values: Array) -> Array:
        """The residual of each of [rows, places] values. A product's are in logarithms."""
        if self.is_product:
            return np.asarray(np.log(values) @ self.coefficients - math.log(self.constant))
        return np.asarray(values @ self.coefficients - self.constant)

    def slopes(self, values: Array) -> Array:
        """The derivatives of the residuals, as [rows, places]."""
        return np.asarray(self.coefficients / (values if self.is_product else np.ones_like(values)))

    def _solved(self, values: Array, index: int) -> Array:
        others = values.copy()
        others[:, index] = 1.0 if self.is_product else 0.0
        solution = -self.residuals(others) / self.coefficients[index]
        return np.asarray(np.exp(solution) if self.is_product else solution)

    def deduce(self, cells: Cells) -> None:
        """Set each cell that is the only open one of its row."""
        n_open = np.sum([cells.is_open[place] for place in self.places], 0)
        rows = np.flatnonzero(n_open == 1)
        values, is_open = cells.table(self.places, rows)
        steps = [cells.columns[place].step for place in self.places]
        rounding = np.abs(self.coefficients) @ steps / 2
        for index, place in enumerate(self.places):
            column = cells.columns[place]
            with np.errstate(all="ignore"):
                solution = self._solved(values[is_open[:, index]], index)
            # The rounding of the others may take a part just below zero.
            is_near = solution > column.floor - rounding / abs(self.coefficients[index]) - 1e-9
            solution = np.where(is_near, np.maximum(solution, column.floor), solution)
            cells.close(place, rows[is_open[:, index]], column.rounded(solution))

    def spelled(self, names: list[str]) -> str:
        pairs = list(zip(self.coefficients, (names[place] for place in self.places), strict=True))
        left = [self._term(size, name) for size, name in pairs if size > 0]
        right = [self._term(-size, name) for size, name in pairs if size < 0]
        if self.constant != float(self.is_product) or not right:
            right.insert(0 if self.is_product else len(right), f"{self.constant:.8g}")
        mark = " × " if self.is_product else " + "
        return f"{mark.join(left)} = {mark.join(right)}".replace(" + -", " - ")

    def _term(self, size: float, name: str) -> str:
        if size == 1:
            return name
        return f"{name}^{size:g}" if self.is_product else f"{size:.6g} × {name}"
