"""A made-up weather station."""

from typing import Any

import numpy as np


def weather(n_hours: int, rng: np.random.Generator, gaps: bool = True) -> Any:
    """A data frame of hourly readings. Its gaps are single cells, runs and outages."""
    import pandas

    def wandering(memory: float) -> Any:
        """An autoregression of variance 1, which forgets in so many hours."""
        decay = np.exp(-np.arange(8 * memory) / memory)
        shocks = rng.normal(size=n_hours + len(decay) - 1)
        return np.convolve(shocks, decay / np.linalg.norm(decay), "valid")

    daylight = -np.cos(2 * np.pi * (np.arange(n_hours) - 2) / 24)
    clouds = wandering(20)
    temperature = 12 + 5 * daylight + 3 * wandering(60) - 1.5 * clouds
    humidity = 70 - 2.5 * (temperature - 12) + 5 * clouds + wandering(4)
    frame = pandas.DataFrame(
        {
            "temperature": temperature.round(1),
            "humidity": humidity.clip(5, 100).round(),
            "rain": (2 * (clouds + 0.3 * wandering(2) - 1.1)).clip(0).round(1),
            "sky": np.where(clouds > 0.3, "cloudy", "clear"),
        }
    )
    hidden = rng.random(frame.shape) < 0.04
    for start in rng.integers(n_hours, size=n_hours // 100):
        hidden[start : start + rng.integers(6, 36), rng.integers(4)] = True
    for start in rng.integers(n_hours, size=n_hours // 400):
        hidden[start : start + rng.integers(3, 12)] = True
    frame = frame.mask(hidden & gaps)
    frame.insert(0, "time", pandas.date_range("2024-04-01", periods=n_hours, freq="h"))
    return frame
