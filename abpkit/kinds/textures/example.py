"""A cobbled road, made from noise."""

import numpy as np

from abpkit.runtime.arrays import Array


def cobbles(side: int, rng: np.random.Generator) -> Array:
    """[side, side, 3]: the cells of a jittered lattice, lit from above."""
    pitch = 22
    lattice = np.mgrid[-pitch : side + pitch : pitch, -pitch : side + pitch : pitch].astype(float)
    lattice[1, ::2] += pitch / 2
    centres = lattice.reshape(2, -1).T + rng.normal(0, 3, (lattice[0].size, 2))
    places = np.moveaxis(np.mgrid[:side, :side], 0, -1)
    distances = np.linalg.norm(places[:, :, None] - centres, axis=-1)
    owner = distances.argmin(-1)
    nearest = np.sort(distances, -1)
    height = np.tanh((nearest[..., 1] - nearest[..., 0]) / 4)
    warmth = rng.normal(0, 0.05, (len(centres), 1))
    shade = rng.uniform(0.5, 0.8, (len(centres), 1))
    colours = shade * [1, 0.93, 0.84] + warmth * [1, 0, -1]
    light = 0.3 + 0.7 * height + 0.6 * np.gradient(height, axis=0)
    picture: Array = colours[owner] * light[..., None] + rng.normal(0, 0.02, (side, side, 1))
    return picture.clip(0, 1)
