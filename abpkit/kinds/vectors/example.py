"""Readings of made-up gauges."""

import numpy as np

from abpkit.runtime.arrays import Array


def readings(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """[rows, columns]: saturating responses to three causes, plus a little noise."""
    causes = rng.normal(size=(rows, 3))
    responses = np.tanh(causes @ rng.normal(size=(3, columns)) + rng.normal(0, 0.5, columns))
    table: Array = (responses + rng.normal(0, 0.05, responses.shape)) * rng.uniform(1, 20, columns)
    return table.round(2)
