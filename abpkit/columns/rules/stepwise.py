"""Forward selection with gaps: the few columns, if any, of which another is a linear function."""

import numpy as np

from abpkit.runtime.arrays import Array

SEARCHED_ROWS = 600
CLOSEST = 28  # Of a wide table, only so many correlated columns are tried,
NEIGHBOURS = 8  # with so many on either side, since a small part hardly correlates with its total.
MOST_TERMS = 30
SPARE_ROWS = 8  # A fit needs so many more rows than terms.
LEAST_GAIN = 0.025  # The share of what is left that a further term must explain,
LEAST_RATIO = 7.0  # and twice the log likelihood ratio that it must bring.
EXACT = 1e-13


class Stepwise:
    def __init__(self, values: Array) -> None:
        """Search the fullest rows of [rows, columns] values, which are NaN in the gaps."""
        shuffled = np.random.default_rng(0).permutation(len(values))
        fullest = np.isnan(values).sum(1)[shuffled].argsort(kind="stable")
        sample = values[shuffled[fullest[:SEARCHED_ROWS]]]
        self.seen = ~np.isnan(sample)
        counts = self.seen.sum(0).clip(1)
        centred = np.where(self.seen, sample - np.nansum(sample, 0) / counts, 0)
        self.values = centred / np.sqrt((centred**2).sum(0) / counts).clip(1e-300)
        n_pairs = self.seen.T.astype(float) @ self.seen
        self.closeness = np.abs(self.values.T @ self.values) / (n_pairs + 1)

    def terms_for(self, target: int) -> list[int]:
        """The columns that explain it, in the order in which they were added."""
        places = np.arange(self.values.shape[1])
        is_tried = np.abs(places - target) <= NEIGHBOURS
        is_tried[np.argsort(-self.closeness[target])[:CLOSEST]] = True
        offered = places[is_tried & (places != target)]
        rows = self.seen[:, target]
        terms: list[int] = []
        while len(offered) and len(terms) < MOST_TERMS:
            counts, left, gains = self._gains(rows, [*terms, target], offered)
            ratios = -(counts - len(terms) - 2) * np.log1p(-gains)
            is_usable = (counts >= len(terms) + SPARE_ROWS) & (gains > LEAST_GAIN)
            best = int(np.argmax(ratios * is_usable))
            if not is_usable[best] or ratios[best] < LEAST_RATIO:
                break
            terms.append(int(offered[best]))
            rows = rows & self.seen[:, offered[best]]
            if left[best] * (1 - gains[best]) < EXACT * counts[best]:
                break
            offered = np.delete(offered, best)
        return terms

    def _gains(self, rows: Array, used: list[int], offered: Array) -> tuple[Array, Array, Array]:
        """For each offered column, on the rows that have it: their number, the sum of squares that
        the terms leave of the target, and the share of that which the column explains.

        used: the terms, and then the target. The share is their squared partial correlation.
        """
        values = self.values[rows]
        known = np.column_stack([np.ones(len(values)), values[:, used]])
        size = known.shape[1]
        products = (known[:, :, None] * known[:, None]).reshape(len(known), size**2)
        grams = (self.seen[rows][:, offered].T @ products).reshape(-1, size, size)
        crosses = values[:, offered].T @ known
        squares = (values[:, offered] ** 2).sum(0)
        both = np.stack([grams[:, :-1, -1], crosses[:, :-1]], 2)
        ridge = 1e-11 * np.eye(size - 1)
        explained = both.swapaxes(1, 2) @ np.linalg.solve(grams[:, :-1, :-1] + ridge, both)
        target_left = (grams[:, -1, -1] - explained[:, 0, 0]).clip(1e-300)
        own_left = squares - explained[:, 1, 1]
        shared = crosses[:, -1] - explained[:, 0, 1]
        is_new = own_left > 1e-11 * squares + 1e-9
        gains = np.where(is_new, shared**2 / np.where(is_new, own_left, 1) / target_left, 0)
        return grams[:, 0, 0], target_left, gains.clip(0, 1 - 1e-15)
