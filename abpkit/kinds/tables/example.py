"""A table of made-up parcels."""

from typing import Any

import numpy as np


def parcels(count: int, rng: np.random.Generator, gaps: float = 0.1) -> Any:
    """A data frame with a column of nearly every kind, and gaps in all but the first."""
    import pandas

    size = rng.choice(3, count, p=[0.5, 0.3, 0.2])
    express = rng.random(count) < 0.3
    weight = np.exp(size + rng.normal(0, 0.2, count))
    sent = np.datetime64("2024-01-01") + rng.integers(0, 365, count)
    days = np.where(express, 1, 3) + rng.integers(0, 3, count)
    frame = pandas.DataFrame(
        {
            "size": np.array(["small", "medium", "large"])[size],
            "service": np.where(express, "express", "standard"),
            "weight": weight.round(2),
            "price": (3 + weight + 6 * express + rng.normal(0, 0.3, count)).round(2),
            "items": rng.poisson(weight / 2),
            "sent": sent.astype(str),
            "arrived": (sent + days).astype(str),
            "stars": np.clip((6 - days * 0.7 + rng.normal(0, 0.6, count)).round(), 1, 5),
        }
    )
    frame = frame.mask(rng.random(frame.shape) < gaps)
    frame.insert(0, "parcel", [f"P{number:05}" for number in range(count)])
    return frame
