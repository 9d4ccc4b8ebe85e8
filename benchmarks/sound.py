"""Compare 20 seconds of synthesized sound with the clip that it was learned from."""

from pathlib import Path

import numpy as np
import soundfile
from scipy import signal, stats

import abpkit
from common import options, print_table

THIRD_OCTAVES = 1000 * 2.0 ** (np.arange(-10, 7) / 3)  # 100 Hz to 4 kHz.
CELL_SAMPLES, MODEL_RATE = 64, 22050


def band_levels(sound: np.ndarray, rate: int) -> np.ndarray:
    hertz, power = signal.periodogram(sound, rate, "tukey")
    bands = np.abs(np.log2(hertz[1:] / THIRD_OCTAVES[:, None])) < 1 / 6
    return 10 * np.log10((bands * power[1:]).sum(1) * hertz[1])


def upper_band(sound: np.ndarray, rate: int) -> np.ndarray:
    return signal.sosfilt(signal.butter(4, (1000, 8000), "band", fs=rate, output="sos"), sound)


def envelope_spread(sound: np.ndarray, rate: int) -> float:
    """The standard deviation over the mean of the level in 10 ms frames. Hiss gives about 0.06."""
    frames = sound[: len(sound) // (rate // 100) * (rate // 100)].reshape(-1, rate // 100)
    return float(stats.variation(frames.std(1)))


def buzz(sound: np.ndarray, rate: int) -> float:
    """How deeply the level is modulated at the rate of the generator's cells."""
    turns = np.arange(len(sound)) / rate * min(rate, MODEL_RATE) / CELL_SAMPLES
    level = np.abs(sound) ** 0.5  # Compressed, or one loud crack would decide it.
    return float(2 * np.abs(np.mean(level * np.exp(2j * np.pi * turns))) / np.mean(level))


def compare(path: Path, model: abpkit.Model, out: Path) -> dict[str, object]:
    original, rate = soundfile.read(path, always_2d=True)
    sounds = [abpkit.synthesize(model, seconds=20, out=out).values[0].mean(1), original.mean(1)]
    made, real = (upper_band(sound, rate) for sound in sounds)
    gaps = np.abs(band_levels(sounds[0], rate) - band_levels(sounds[1], rate))
    return {
        "Clip": path.stem,
        "Level gap, dB": f"{gaps.mean():.2f}",
        "Envelope spread": f"{envelope_spread(made, rate):.2f} / {envelope_spread(real, rate):.2f}",
        "Kurtosis": f"{stats.kurtosis(made) + 3:.1f} / {stats.kurtosis(real) + 3:.1f}",
        "Largest jump": f"{np.abs(np.diff(made)).max() / np.abs(np.diff(real)).max():.2f}",
        "Buzz": f"{buzz(made, rate):.2f} / {buzz(real, rate):.2f}",
    }


def measure(path: Path, minutes: float | None, out: Path) -> dict[str, object]:
    run = abpkit.train(path, model="sound", minutes=minutes, out=out / path.stem, overwrite=True)
    return compare(path, run.model, out / f"{path.stem}.wav")


if __name__ == "__main__":
    given = options(__doc__, "sound files")
    print_table(measure(path, given.minutes, given.out) for path in given.data)
