"""Fill one channel's gaps: by prediction where that reaches, and else by a draw as loud."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.

from abpkit.kinds.sounds.janssen import USUAL_RATE, Cluster, Fitted, clusters_of, fit_models
from abpkit.kinds.sounds.prediction import Predictor, runs_of
from abpkit.runtime.arrays import Array
from abpkit.runtime.progress import Report

LONGEST_PREDICTED = 0.2  # In seconds.
AUDIBLY_LONG = 0.1  # A longer gap may not fade. In a texture, nor may one of
AUDIBLE_IN_A_TEXTURE = 0.005
FADED = 0.2  # Of the power on the quieter side.
SIDE = 0.5  # In seconds: what a draw is made from, on each side.
SIDE_ORDER = 1024  # At the usual rate.
FEWEST_BESIDE = 32  # Samples.
PIECE = 0.05  # In seconds. A draw's errors are pieces of the real ones, so that it crackles alike.
HANDOVER = 0.02  # In seconds, from a side's continuation to a texture.
PITCHED = 0.2  # A note correlates by more with itself, some milliseconds later.
STEADY = 0.15  # The power of the quiet moments, over the usual.

Texture = Callable[[int, np.random.Generator], Array]  # Makes so many samples.


def _fades(length: int) -> tuple[Array, Array]:
    """Out and in, so that the sum of two unrelated sounds keeps its power."""
    angles = np.linspace(0, math.pi / 2, length + 2)[1:-1]
    return np.cos(angles), np.sin(angles)


@dataclass(frozen=True)
class Side:
    """The samples on one side of a gap, of which the last touches it, and their model."""

    samples: Array
    predictor: Predictor

    def predicted(self, length: int) -> Array:
        return self.predictor.continued(self.samples, np.zeros(length))

    def drawn(self, length: int, piece: int, rng: np.random.Generator) -> Array:
        errors = self.predictor.errors(self.samples)
        piece = min(piece, len(errors))
        starts = rng.integers(len(errors) - piece + 1, size=math.ceil(length / piece))
        pieces = errors[starts[:, None] + np.arange(piece)] * rng.choice([-1, 1], (len(starts), 1))
        return self.predictor.continued(self.samples, pieces.ravel()[:length])


def sides_of(sound: Array, first: int, last: int, reach: int, order: int) -> list[Side | None]:
    """Those before and after a gap, each up to the next gap. A very short one is None."""
    sides: list[Side | None] = []
    for samples in (sound[max(first - reach, 0) : first], sound[last : last + reach][::-1]):
        gaps = np.flatnonzero(np.isnan(samples))
        clear = samples[gaps[-1] + 1 if len(gaps) else 0 :].astype(float)
        is_enough = len(clear) >= FEWEST_BESIDE
        sides.append(
            Side(clear, Predictor.fit(clear, min(order, len(clear) // 3))) if is_enough else None
        )
    return sides


def _joined(forwards: Array | None, backwards: Array | None, length: int, power: int) -> Array:
    """Fade from one side's sound to the other's. At a `power` of 2, the two are alike."""
    if forwards is None or backwards is None:
        if backwards is not None:
            return backwards[::-1]
        return np.zeros(length) if forwards is None else forwards
    out, into = _fades(length)
    return np.asarray(out**power * forwards + into**power * backwards[::-1])


def two_sided_prediction(sound: Array, is_wanted: Array, rate: int, order: int) -> Array:
    """The peer: predict each gap from either side, and fade from one to the other (Etter, 1996)."""
    filled = np.nan_to_num(sound)
    for first, last in runs_of(is_wanted).tolist():
        own_order = min(round(order * rate / USUAL_RATE), max(12 * (last - first), FEWEST_BESIDE))
        sides = sides_of(sound, first, last, 4 * own_order, own_order)
        forwards, backwards = (side.predicted(last - first) if side else None for side in sides)
        filled[first:last] = _joined(forwards, backwards, last - first, 2)
    return filled


def _audible(rate: int, is_a_texture: bool) -> float:
    """The length in samples from which a gap may not fade."""
    return rate * (AUDIBLE_IN_A_TEXTURE if is_a_texture else AUDIBLY_LONG)


def may_be_drawn(sound: Array, rate: int, is_a_texture: bool) -> Array:
    """Whether each sample is in a gap at an end, or so long that a bare prediction might fade."""
    is_long = np.zeros(len(sound), bool)
    for first, last in runs_of(np.isnan(sound)).tolist():
        is_at_an_end = min(first, len(sound) - last) < FEWEST_BESIDE
        is_long[first:last] = is_at_an_end or last - first >= _audible(rate, is_a_texture)
    return is_long


class Mender:
    """The models of one channel's gaps, which are NaN. texture: that of any sound model."""

    def __init__(
        self, sound: Array, rate: int, is_a_texture: bool, texture: Texture | None
    ) -> None:
        self.sound = sound
        self.rate = rate
        self.texture = texture
        self.is_a_texture = is_a_texture
        self.audible = _audible(rate, is_a_texture)
        gaps = runs_of(np.isnan(sound))
        is_long = np.diff(gaps)[:, 0] > LONGEST_PREDICTED * rate
        is_long |= (gaps[:, 0] < FEWEST_BESIDE) | (gaps[:, 1] > len(sound) - FEWEST_BESIDE)
        self.long = gaps[is_long]
        self.clusters = list(self._clusters(gaps[~is_long]))
        self.mean = sound.astype(float)
        self.fitted: dict[Cluster, Fitted] = {}  # For each, the model that gives its draws.
        self.sides: list[list[Side | None]] = []

    def fit(self, is_wanted: Array, report: Report) -> None:
        """Fit the models of the gaps that have a wanted sample. Any other is left silent."""
        rate = self.rate
        clusters = [x for x in self.clusters if is_wanted[x.first : x.last].any()]
        for index, cluster in enumerate(clusters, start=1):
            models = fit_models(self.sound, cluster, rate)
            self.mean[cluster.first : cluster.last] = np.mean([x.mean() for x in models], 0)
            self.fitted[cluster] = models[len(models) // 2]
            report(index / len(clusters))
        order = round(SIDE_ORDER * rate / USUAL_RATE)
        reach = round(SIDE * rate)
        self.sides = [sides_of(self.mean, first, last, reach, order) for first, last in self.long]

    def _clusters(self, gaps: Array) -> Iterator[Cluster]:
        for start, end in np.concatenate([[0], self.long.ravel(), [len(self.sound)]]).reshape(
            -1, 2
        ):
            yield from clusters_of(gaps[(gaps[:, 0] >= start) & (gaps[:, 1] <= end)], start, end)

    def _has_faded(self, cluster: Cluster) -> bool:
        """Whether the mean would be heard as a hole."""
        first, last = cluster.first, cluster.last
        length = last - first
        if np.isnan(self.sound[first:last]).sum() < max(self.audible, length / 2):
            return False
        if self.is_a_texture:  # Its rumble may be predicted, but the hiss that is heard never is.
            return True
        middle = self.mean[first + length // 3 : last - length // 3]
        beside = self.mean[max(first - length, 0) : first], self.mean[last : last + length]
        return bool((middle**2).mean() < FADED * min(np.nanmean(side**2) for side in beside))

    def faded(self) -> list[Cluster]:
        return list(filter(self._has_faded, self.fitted))

    def filled(self, drawn: list[Cluster], rng: np.random.Generator, widening: float = 1) -> Array:
        """The sound with its means, but with draws in some clusters and in all long gaps."""
        sound = np.nan_to_num(self.mean)
        for cluster in drawn:
            sound[cluster.first : cluster.last] += widening * self.fitted[cluster].deviation(rng)
        for (first, last), sides in zip(self.long.tolist(), self.sides, strict=True):
            sound[first:last] = self._long_draw(sides, last - first, rng)
        return sound

    def _long_draw(self, sides: list[Side | None], length: int, rng: np.random.Generator) -> Array:
        piece = round(PIECE * self.rate)
        forwards, backwards = (side.drawn(length, piece, rng) if side else None for side in sides)
        drawn = _joined(forwards, backwards, length, 1)
        levels = [side.samples.std() for side in sides if side]
        if self.texture is None or not levels:
            return drawn
        texture = scipy.signal.detrend(self.texture(length, rng), type="constant")
        texture *= np.linspace(levels[0], levels[-1], length) / max(texture.std(), 1e-12)
        places = np.arange(length)
        angles = (
            math.pi / 2 * (np.minimum(places, places[::-1]) / (HANDOVER * self.rate)).clip(max=1)
        )
        return np.asarray(np.cos(angles) * drawn + np.sin(angles) * texture)


def seems_a_texture(sound: Array, rate: int) -> bool:
    """Whether one channel is steadily loud, and has no pitch, as rain and fire are."""
    size = round(0.1 * rate)
    frames = sound[: len(sound) // size * size].reshape(-1, size)
    frames = frames[~np.isnan(frames).any(1)]
    frames = np.diff(frames[:: 1 + len(frames) // 200])  # So that a rumble is not taken for a note.
    if len(frames) < 4:
        return False
    echoes = np.fft.irfft(np.abs(np.fft.rfft(frames, 2 * size)) ** 2) + 1e-30
    quiet, usual = np.quantile(echoes[:, 0], [0.15, 0.5])
    pitch = np.median(echoes[:, size // 40 : size // 4].max(1) / echoes[:, 0])
    return bool(pitch < PITCHED and quiet > STEADY * usual)
