"""Waves and a flag, made from noise."""

import numpy as np

from abpkit.runtime.arrays import Array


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
    freedom = (across - 0.1).clip(0) ** 0.7
    video = []
    for time in range(frames):
        height, slope = np.zeros((2, *down.shape))
        for along, slant, phase, speed in ripples:
            angle = along * (across - 0.02 * speed * time) + slant * down + phase
            height = height + 3 * np.sin(angle) / along
            slope = slope + np.cos(angle) / 2
        x = across + 0.02 * freedom * slope
        y = down + 0.11 * freedom * height
        cloth = np.where((y * 12).astype(int)[..., None] % 2, [0.75, 0.1, 0.15], [0.95, 0.93, 0.9])
        cloth[np.hypot(x - 0.45, y - 0.5) < 0.14] = [0.1, 0.2, 0.5]
        cloth *= (0.85 + 0.2 * np.tanh(freedom * slope))[..., None]
        sky = [0.4, 0.6, 0.9] + 0.3 * down[..., None] * [1, 0.8, 0.2]
        picture = np.where(((abs(x - 0.5) < 0.4) & (abs(y - 0.5) < 0.25))[..., None], cloth, sky)
        picture[(abs(across - 0.09) < 0.012) & (down > 0.2)] = 0.25
        video.append(picture.reshape(side, 2, side, 2, 3).mean((1, 3)))
    return np.stack(video).clip(0, 1)
