"""Compare a 448×448 sample with the picture that it was learned from."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from scipy.signal import fftconvolve

import abpkit
from common import options, pixel_gradient, print_table

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
WINDOW = 64


def grid_strength(picture: np.ndarray, period: int = 8) -> float:
    """The largest mean step at one place in the generator's cell, over the smallest. 1 is none."""
    ratios = []
    for axis in (0, 1):
        steps = np.abs(np.diff(picture, axis=axis)).mean((1 - axis, 2))
        phases = [steps[phase::period].mean() for phase in range(period)]
        ratios.append(max(phases) / min(phases))
    return max(ratios)


def copied_share(sample: np.ndarray, original: np.ndarray) -> float:
    """The share of 64×64 windows that correlate above 0.9 with some window of the original."""
    sample, original = sample.mean(2, dtype=float), original.mean(2, dtype=float)
    ones = np.ones((WINDOW, WINDOW))
    sums, squares = (fftconvolve(original**power, ones, "valid") for power in (1, 2))
    norms = np.sqrt(squares - sums**2 / ones.size)
    windows = np.lib.stride_tricks.sliding_window_view(sample, ones.shape)[::32, ::32]
    copied = []
    for window in windows.reshape(-1, WINDOW, WINDOW):
        window = window - window.mean()
        products = fftconvolve(original, window[::-1, ::-1], "valid")
        copied.append((products / norms).max() > 0.9 * np.linalg.norm(window))
    return float(np.mean(copied))


def compare(path: Path, model: abpkit.Model, out: Path) -> dict[str, object]:
    picture = Image.open(path).convert("RGB")
    original = np.asarray(ImageOps.fit(picture, (min(224, *picture.size),) * 2)) / 255
    sample = abpkit.synthesize(model, size=448, out=out).values[0]
    quantiles = [np.quantile(image, QUANTILES, axis=(0, 1)) for image in (sample, original)]
    rim = [sample[:8], sample[-8:], sample[:, :8], sample[:, -8:]]
    return {
        "Picture": path.stem,
        "Gradient ratio": pixel_gradient(sample) / pixel_gradient(original),
        "Largest quantile gap": np.abs(quantiles[0] - quantiles[1]).max(),
        "Grid": grid_strength(sample),
        "Border": np.mean([pixel_gradient(side) for side in rim]) / pixel_gradient(sample),
        "Copied": copied_share(sample, original),
    }


def measure(path: Path, minutes: float | None, out: Path) -> dict[str, object]:
    run = abpkit.train(path, model="texture", minutes=minutes, out=out / path.stem, overwrite=True)
    return compare(path, run.model, out / f"{path.stem}.png")


if __name__ == "__main__":
    given = options(__doc__, "pictures")
    print_table(measure(path, given.minutes, given.out) for path in given.data)
