"""A crackling fire, made from noise."""

import numpy as np

from abpkit.runtime.arrays import Array


def fire(rate: int, rng: np.random.Generator) -> Array:
    """Four seconds of a low roar, with short ringing cracks at random times."""
    length = 4 * rate
    hertz = np.fft.rfftfreq(length, 1 / rate)
    roar = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) / (1 + hertz / 150), length)
    sound = 0.03 * roar / roar.std()
    seconds = np.arange(rate // 40) / rate
    for start in rng.integers(length - len(seconds), size=70):
        ring = np.sin(2 * np.pi * rng.uniform(700, 3500) * seconds) + rng.normal(
            0, 0.4, len(seconds)
        )
        decay = np.exp(-seconds / rng.uniform(0.001, 0.004))
        sound[start : start + len(seconds)] += 0.5 * rng.random() ** 2 * ring * decay
    return sound.clip(-1, 1)
