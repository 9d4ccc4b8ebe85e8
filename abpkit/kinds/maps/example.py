"""Sea temperature around an island, with seasons, drifting eddies and clouds."""

from typing import TYPE_CHECKING

import numpy as np

from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from xarray import Dataset


def _smooth(shape: tuple[int, ...], reaches: tuple[float, ...], rng: np.random.Generator) -> Array:
    """Noise of unit variance that is alike over so many steps along each axis."""
    rates = np.meshgrid(
        *(r * np.fft.fftfreq(n) for n, r in zip(shape, reaches, strict=True)), indexing="ij"
    )
    field = np.fft.ifftn(
        np.fft.fftn(rng.normal(size=shape)) / (1 + 40 * sum(x**2 for x in rates)) ** 2
    ).real
    return np.asarray(field / field.std())


def sea(rng: np.random.Generator, shape: tuple[int, int, int] = (90, 64, 80)) -> "Dataset":
    """Every fifth day or so, with NaN on land."""
    import xarray

    days = np.cumsum(rng.integers(3, 8, shape[0]))
    north, east = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape[1:]), indexing="ij")
    coast = np.hypot(north - 0.2, east + 0.4) + 0.06 * _smooth(shape[1:], (3, 3), rng) - 0.25
    season = np.cos(2 * np.pi * (days - 220) / 365.25)[:, None, None]
    eddies = np.stack(
        [
            np.roll(x, day // 5, 1)
            for x, day in zip(_smooth(shape, (2, 3, 3), rng), days, strict=True)
        ]
    )
    heat = 18 - 2 * north + season * (2 + 2 * np.exp(-4 * coast)) + 0.6 * eddies
    heat = np.where(coast > 0, heat + rng.normal(0, 0.05, shape), np.nan).astype(np.float32)
    time = np.datetime64("2020-01-01", "ns") + days * np.timedelta64(1, "D")
    half_width = 2 * (shape[2] - 1) / (shape[1] - 1) / np.cos(np.deg2rad(40))  # Square pixels.
    places = {"time": time, "lat": 40 + 2 * north[:, 0], "lon": 5 + half_width * east[0]}
    return xarray.Dataset({"sst": (tuple(places), heat, {"units": "degC"})}, places)


def under_clouds(maps: "Dataset", rng: np.random.Generator) -> "Dataset":
    shape = maps["sst"].shape
    clear = _smooth(shape, (0, 3, 4), rng) > rng.normal(0, 0.8, (shape[0], 1, 1))
    return maps.assign(sst=maps["sst"].copy(data=np.where(clear, maps["sst"], np.nan)))
