"""The pictures that the benchmarks use, as [count, 64, 64, channels] bytes."""

from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from abpkit.recipes.demo.scenes import draw_scenes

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
