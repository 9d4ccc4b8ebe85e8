"""Slices of made-up heads: a skull, folded tissue, and a few ellipses."""

import numpy as np

from abpkit.runtime.arrays import Array


def heads(count: int, side: int, rng: np.random.Generator) -> Array:
    """[count, side, side] on [0, 1], and zero outside the inscribed circle."""
    return np.stack(
        [_head(2 * side, rng).reshape(side, 2, side, 2).mean((1, 3)) for _ in range(count)]
    )


def _head(side: int, rng: np.random.Generator) -> Array:
    down, across = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    radius = np.hypot(down / rng.uniform(0.8, 0.92), across / rng.uniform(0.62, 0.76))
    angle = np.arctan2(down, across)
    phases = rng.uniform(0, 7, 2)
    folds = 0.66 + 0.1 * np.sin(13 * angle + phases[0]) + 0.04 * np.sin(5 * angle + phases[1])
    picture = np.select(
        [radius > 1, radius > 0.93, radius > 0.88, radius > folds], [0, 0.95, 0.1, 0.4], 0.6
    )
    for shade in (0.12, 0.12, 0.8, 0.45, 0.9):
        y, x = rng.uniform(-0.3, 0.3, 2)
        tall, wide = rng.uniform(0.03, 0.17, 2)
        turn = rng.uniform(0, 3)
        turned = ((down - y) + 1j * (across - x)) * np.exp(1j * turn)
        picture = np.where(np.hypot(turned.real / tall, turned.imag / wide) < 1, shade, picture)
    return picture.astype(np.float32)
