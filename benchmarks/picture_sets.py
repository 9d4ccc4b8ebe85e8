"""The pictures that the benchmarks use, as [count, 64, 64, channels] bytes."""

from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from abpkit.kinds.objects.example import draw_scenes

SIDE = 64


def _stretched(picture: Image.Image) -> np.ndarray:
    return np.asarray(picture.convert("RGB").resize((SIDE, SIDE), Image.Resampling.BICUBIC))


@cache
def faces(data: Path, start: int, stop: int) -> np.ndarray:
    files = sorted(data.glob("celeba/*.jpg"))[start:stop]
    if len(files) < stop - start:
        raise SystemExit(f"{data}/celeba: it needs {stop:,} JPEG faces. See docs/results.md.")
    return np.stack([_stretched(Image.open(file)) for file in files])


def grey_faces(data: Path) -> np.ndarray:
    return faces(data, 2000, 2300).mean(-1, keepdims=True).round().astype(np.uint8)


def built_in(data: Path) -> np.ndarray:
    return draw_scenes(1000, SIDE, np.random.default_rng(0))


def materials(data: Path) -> np.ndarray:
    """Tiles of photographs of bark, stone and the like. No two overlap."""
    tiles = []
    for file in sorted(data.glob("textures/*.jpg")):
        picture = Image.open(file)
        side = min(picture.size) // 8
        corners = [(x * side, y * side) for x in range(8) for y in range(8)]
        tiles += [_stretched(picture.crop((x, y, x + side, y + side))) for x, y in corners]
    if not tiles:
        raise SystemExit(f"{data}/textures: it has no JPEG files. See docs/results.md.")
    return np.stack(tiles)


def flat_drawings(data: Path) -> np.ndarray:
    """A disc and a box on a plain ground, in any colours and with hard edges."""
    rng, drawings = np.random.default_rng(0), []
    for _ in range(300):
        ground, *colours = map(tuple, rng.integers(256, size=(3, 3)))
        picture = Image.new("RGB", (SIDE, SIDE), ground)
        pen = ImageDraw.Draw(picture)
        for draw, colour in zip((pen.rectangle, pen.ellipse), colours, strict=True):
            centre, reach = rng.integers(18, 46, 2), rng.integers(8, 18, 2)
            draw([*(centre - reach), *(centre + reach)], colour)
        drawings.append(np.asarray(picture))
    return np.stack(drawings)


def avatars(count: int) -> np.ndarray:
    """Flat and aligned, each put together from a few fixed parts in a few colours."""
    rng, drawings = np.random.default_rng(0), []
    palettes = [list(map(tuple, colours)) for colours in rng.integers(256, size=(6, 6, 3))]
    for _ in range(count):
        ground, shirt, skin, hair, eyes, lips = (x[rng.integers(6)] for x in palettes)
        shoulders, chin, mane, fringe, gaze, smile = 4 * rng.integers(5, size=6)
        picture = Image.new("RGB", (256, 256), ground)
        pen = ImageDraw.Draw(picture)
        pen.ellipse([56 - mane, 24, 200 + mane, 130 + 5 * mane], hair)
        pen.ellipse([20 + 2 * shoulders, 200, 236 - 2 * shoulders, 330], shirt)
        pen.ellipse([68, 48, 188, 190 + chin], skin)
        pen.chord([64, 36, 192, 100 + 3 * fringe], 180 - fringe, 360 - fringe, hair)
        glasses = rng.random() < 0.3
        for x in (104, 152):
            pen.ellipse([x - 12, 112 - gaze / 3, x + 12, 124 + gaze / 3], "white")
            pen.ellipse([x - 5, 113, x + 5, 123], eyes)
            if glasses:
                pen.rounded_rectangle([x - 22, 100, x + 22, 136], 8, outline="black", width=4)
        pen.chord([112 - smile, 145, 144 + smile, 170 + smile], 0, 180, lips)
        drawings.append(_stretched(picture))
    return np.stack(drawings)
