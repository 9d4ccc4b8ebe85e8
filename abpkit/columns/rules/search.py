"""Find the equations of a table. A product is a sum of logarithms, so one search serves both."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.rules.equations import Equation
from abpkit.columns.rules.stepwise import SPARE_ROWS, Stepwise
from abpkit.runtime.arrays import Array

FITTED_ROWS = 5000
NEEDED = 1.5  # Without a term that is needed, the squared residuals are so many times as large.
CLEAR = 5.0  # Each term must vary so many times as much as rounding, unless the rule is exact.
NEARLY_AS_GOOD = 1.5  # Round coefficients may leave so much more than the best ones do.
BEYOND_CHANCE = 12.0  # In nats, on top of what the search itself could have found.
LEAST_EVIDENCE = 8.0  # In nats, that any one term belongs.
OFTEN_COARSER = 0.3  # Where so many cells end in a zero, some were rounded to one digit less.


def find_equations(values: dict[int, Array], columns: dict[int, Column]) -> list[Equation]:
    """The equations among some columns' quantities, which are by place, with NaN in the gaps."""
    sums = _Search(values, columns, is_product=False).equations()
    positive = {
        place: own
        for place, own in values.items()
        if columns[place].low >= 0 and not columns[place].is_a_moment
    }
    products = _Search(positive, columns, is_product=True).equations()
    # A multiple is both, and so is a sum of columns that hardly vary.
    known = [set(equation.places) for equation in sums]
    return sums + [product for product in products if set(product.places) not in known]


def _rounding(values: Array, column: Column) -> Array:
    """How far each cell may be from what it was before it was written down."""
    if not column.step:
        return np.full(len(values), 1e-7) if column.date_format else 1e-6 * np.abs(values)
    tens = values / (10 * column.step)
    is_round = np.abs(tens - tens.round()) < 1e-6
    is_mixed = column.step < 1 and not column.date_format and is_round.mean() > OFTEN_COARSER
    return column.step / 2 * np.where(is_round & is_mixed, 10, 1) + 1e-12 * np.abs(values)


@dataclass(frozen=True)
class _Search:
    values: dict[int, Array]
    columns: dict[int, Column]
    is_product: bool

    def _seen_as(self, values: Array) -> Array:
        return np.log(np.where(values > 0, values, np.nan)) if self.is_product else values

    def equations(self) -> list[Equation]:
        """The equations that do not follow from one another."""
        places = list(self.values)
        if len(places) < 2:
            return []
        stride = math.ceil(len(self.values[places[0]]) / (10 * FITTED_ROWS))
        sample = self._seen_as(np.column_stack([own[::stride] for own in self.values.values()]))
        stepwise = Stepwise(sample)
        found = []
        for target in range(len(places)):
            terms = _needed(sample, target, stepwise.terms_for(target))
            if terms and (
                equation := self._verified([places[n] for n in (target, *sorted(terms))])
            ):
                found.append(equation)
        return self._independent(sorted(found, key=_clumsiness))

    def _independent(self, equations: list[Equation]) -> list[Equation]:
        kept: list[Equation] = []
        basis = np.zeros((0, max(self.values) + 1))
        for equation in equations:
            vector = np.zeros(basis.shape[1])
            deviations = [np.nanstd(self._seen_as(self.values[n])) for n in equation.places]
            vector[equation.places] = np.multiply(equation.coefficients, deviations)
            vector /= np.linalg.norm(vector)
            vector -= basis.T @ (basis @ vector)
            if np.linalg.norm(vector) > 0.02 or not _shares_all_columns(equation, kept):
                kept.append(equation)
                basis = np.vstack([basis, vector / max(float(np.linalg.norm(vector)), 1e-12)])
        return kept

    def _verified(self, places: list[int]) -> Equation | None:
        """The roundest equation for the first place that every row obeys, if it is no accident."""
        cells = np.column_stack([self.values[place] for place in places])
        cells = cells[~np.isnan(cells).any(1)]
        rounding = np.column_stack(
            [_rounding(own, self.columns[n]) for n, own in zip(places, cells.T, strict=True)]
        )
        is_usable = (cells > 0).all(1) | (not self.is_product)
        values = self._seen_as(cells[is_usable])
        widths = rounding[is_usable] / (cells[is_usable] if self.is_product else 1)
        best, scatter = _fit(values)
        if len(values) < len(places) + SPARE_ROWS or scatter > 2 * (widths @ np.abs(best)).max():
            return None
        noise = 1e-9 * float(np.abs(best) @ values.std(0))
        for coefficients, constant in _rounder(values, best, self.is_product):
            residuals = values @ coefficients - constant
            tolerance = widths @ np.abs(coefficients)
            is_near = np.sqrt(np.mean(residuals**2)) <= NEARLY_AS_GOOD * scatter + noise
            if not is_near or (np.abs(residuals) > tolerance).any():
                continue
            width = 0.0 if np.abs(residuals).max() < 1e3 * noise else float(np.median(tolerance))
            is_real = _is_beyond_chance(values * coefficients, width, len(self.values))
            if not is_real or not _zeros_agree(cells[~is_usable], coefficients):
                return None
            constant = _with_digits(math.exp(constant), 10) if self.is_product else constant
            return Equation(places, coefficients.tolist(), float(constant), self.is_product)
        return None


def _clumsiness(equation: Equation) -> tuple[int, int, bool]:
    """How clumsily a rule is written. Of several ways to write one, the simplest is kept."""
    n_digits = sum(len(f"{abs(size):g}") for size in equation.coefficients)
    return len(equation.places), n_digits, equation.outcome != equation.places[0]


def _shares_all_columns(equation: Equation, others: list[Equation]) -> bool:
    return set(equation.places) <= {place for other in others for place in other.places}


def _fit(values: Array) -> tuple[Array, float]:
    """Least squares for the first column: coefficients from a 1 on, and the residuals' σ."""
    if len(values) <= values.shape[1]:
        return np.ones(values.shape[1]), math.inf
    centred = values - values.mean(0)
    scales = centred.std(0).clip(1e-300)
    slopes = np.linalg.lstsq(centred[:, 1:] / scales[1:], centred[:, 0], rcond=None)[0]
    coefficients = np.append(1.0, -slopes / scales[1:])
    squares = ((centred @ coefficients) ** 2).sum()
    return coefficients, math.sqrt(squares / (len(values) - values.shape[1]))


def _needed(sample: Array, target: int, terms: list[int]) -> list[int]:
    """Backward elimination, since the search may have passed through stand-ins for a true term."""
    while terms:
        values = sample[:, [target, *terms]]
        values = values[~np.isnan(values).any(1)][:FITTED_ROWS]
        if len(values) <= len(terms) + 1 or not np.ptp(values, axis=0).all():
            return []
        values = (values - values.mean(0)) / values.std(0)
        coefficients, scatter = _fit(values)
        if scatter > 1 / CLEAR:
            return []
        gram = values[:, 1:].T @ values[:, 1:] / len(values) + 1e-14 * np.eye(len(terms))
        losses = coefficients[1:] ** 2 / np.linalg.inv(gram).diagonal()
        if losses.min() > (NEEDED - 1) * scatter**2 + 1e-16:
            break
        terms = [term for index, term in enumerate(terms) if index != losses.argmin()]
    return terms


def _with_digits(number: float, count: int) -> float:
    return float(f"{number:.{count}g}")


def _rounder(values: Array, best: Array, is_product: bool) -> Iterator[tuple[Array, float]]:
    """Coefficients and a constant, from the roundest to the most exact. Powers are simple."""
    choices = [[float(Fraction(x).limit_denominator(3 if is_product else 12)) for x in best]]
    if not is_product:
        choices += [[_with_digits(x, count) for x in best] for count in (1, 2, 3, 4, 5, 6, 12)]
    for coefficients in map(np.array, choices):
        if not coefficients.all():
            continue
        yield coefficients, 0.0
        mean = float((values @ coefficients).mean())
        for count in (1, 2, 3, 4, 5, 6, 14):
            if is_product and abs(mean) < 100:
                yield coefficients, math.log(_with_digits(math.exp(mean), count))
            elif not is_product:
                yield coefficients, _with_digits(mean, count)


def _zeros_agree(cells: Array, powers: Array) -> bool:
    """Whether both sides of a product are zero in each row where one of them is."""
    is_zero = cells == 0
    return bool((is_zero[:, powers > 0].any(1) == is_zero[:, powers < 0].any(1)).all())


def _is_beyond_chance(terms: Array, width: float, n_columns: int) -> bool:
    """Whether it is beyond chance that [rows, terms] values add up to within a width.

    A row agrees by chance about as often as a term takes a given value, which is exp(-entropy).
    """
    n_rows, n_terms = terms.shape
    if (terms.std(0) < CLEAR * width).any():
        return False
    entropies = []
    for term in terms.T:
        counts = np.unique((term / (2 * width)).round() if width else term, return_counts=True)[1]
        entropies.append(-(counts / n_rows) @ np.log(counts / n_rows))
    evidence = (n_rows - n_terms) * np.sort(entropies)
    searched = n_terms * math.log(10 * n_columns)
    return bool(evidence[0] > LEAST_EVIDENCE and evidence[-2] > searched + BEYOND_CHANCE)
