"""A texture, a sound, a moving texture and a table, made from noise."""

from typing import Any

import numpy as np

from abpkit.media.arrays import Array


def cobbles(side: int, rng: np.random.Generator) -> Array:
    """[side, side, 3]: the cells of a jittered lattice, lit from above."""
    pitch = 22
    lattice = np.mgrid[-pitch : side + pitch : pitch, -pitch : side + pitch : pitch].astype(float)
    lattice[1, ::2] += pitch / 2
    centres = lattice.reshape(2, -1).T + rng.normal(0, 3, (lattice[0].size, 2))
    places = np.moveaxis(np.mgrid[:side, :side], 0, -1)
    distances = np.linalg.norm(places[:, :, None] - centres, axis=-1)
    owner, nearest = distances.argmin(-1), np.sort(distances, -1)
    height = np.tanh((nearest[..., 1] - nearest[..., 0]) / 4)
    warmth, shade = rng.normal(0, 0.05, (len(centres), 1)), rng.uniform(0.5, 0.8, (len(centres), 1))
    colours = shade * [1, 0.93, 0.84] + warmth * [1, 0, -1]
    light = 0.3 + 0.7 * height + 0.6 * np.gradient(height, axis=0)
    picture: Array = colours[owner] * light[..., None] + rng.normal(0, 0.02, (side, side, 1))
    return picture.clip(0, 1)


def fire(rate: int, rng: np.random.Generator) -> Array:
    """Four seconds of a low roar, with short ringing cracks at random times."""
    length = 4 * rate
    hertz = np.fft.rfftfreq(length, 1 / rate)
    roar = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) / (1 + hertz / 150), length)
    sound, seconds = 0.03 * roar / roar.std(), np.arange(rate // 40) / rate
    for start in rng.integers(length - len(seconds), size=70):
        ring = np.sin(2 * np.pi * rng.uniform(700, 3500) * seconds) + rng.normal(
            0, 0.4, len(seconds)
        )
        decay = np.exp(-seconds / rng.uniform(0.001, 0.004))
        sound[start : start + len(seconds)] += 0.5 * rng.random() ** 2 * ring * decay
    return sound.clip(-1, 1)


def waves(frames: int, side: int, rng: np.random.Generator) -> Array:
    """[frames, side, side, 3]: crossing waves, with bright crests."""
    time, down, across = np.ogrid[:frames, :side, :side]
    height = np.zeros((frames, side, side))
    for angle, length, phase in rng.uniform([-0.9, 10, 0], [0.9, 30, 2 * np.pi], (7, 3)):
        along = down * np.cos(angle) + across * np.sin(angle)
        height += np.sin(2 * np.pi * along / length - 1.5 * time / length**0.5 + phase) / 7**0.5
    crests = np.maximum(height - 0.4, 0)[..., None] ** 2
    video: Array = [0.1, 0.42, 0.6] + height[..., None] * [0.04, 0.11, 0.12] + 0.5 * crests
    return video.clip(0, 1)


def flag(frames: int, side: int, rng: np.random.Generator) -> Array:
    """[frames, side, side, 3]: a striped flag with a disc, in gusts that never repeat."""
    down, across = np.mgrid[: 2 * side, : 2 * side] / (2 * side)  # Twice as fine, against jaggies.
    ripples = rng.uniform([5, -6, 0, 0.8], [20, 6, 2 * np.pi, 1.2], (8, 4))
    freedom, video = (across - 0.1).clip(0) ** 0.7, []
    for time in range(frames):
        height, slope = np.zeros((2, *down.shape))
        for along, slant, phase, speed in ripples:
            angle = along * (across - 0.02 * speed * time) + slant * down + phase
            height, slope = height + 3 * np.sin(angle) / along, slope + np.cos(angle) / 2
        x, y = across + 0.02 * freedom * slope, down + 0.11 * freedom * height
        cloth = np.where((y * 12).astype(int)[..., None] % 2, [0.75, 0.1, 0.15], [0.95, 0.93, 0.9])
        cloth[np.hypot(x - 0.45, y - 0.5) < 0.14] = [0.1, 0.2, 0.5]
        cloth *= (0.85 + 0.2 * np.tanh(freedom * slope))[..., None]
        sky = [0.4, 0.6, 0.9] + 0.3 * down[..., None] * [1, 0.8, 0.2]
        picture = np.where(((abs(x - 0.5) < 0.4) & (abs(y - 0.5) < 0.25))[..., None], cloth, sky)
        picture[(abs(across - 0.09) < 0.012) & (down > 0.2)] = 0.25
        video.append(picture.reshape(side, 2, side, 2, 3).mean((1, 3)))
    return np.stack(video).clip(0, 1)


def readings(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """[rows, columns]: saturating responses to three causes, plus a little noise."""
    causes = rng.normal(size=(rows, 3))
    responses = np.tanh(causes @ rng.normal(size=(3, columns)) + rng.normal(0, 0.5, columns))
    table: Array = (responses + rng.normal(0, 0.05, responses.shape)) * rng.uniform(1, 20, columns)
    return table.round(2)


def parcels(count: int, rng: np.random.Generator, gaps: float = 0.1) -> Any:
    """A data frame with a column of nearly every kind, and gaps in all but the first."""
    import pandas

    size, express = rng.choice(3, count, p=[0.5, 0.3, 0.2]), rng.random(count) < 0.3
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
