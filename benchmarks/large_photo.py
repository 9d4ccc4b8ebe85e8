"""`abp fill` on one scratched picture of 12 megapixels, which is a mosaic of photographs."""

import itertools
from pathlib import Path

import numpy as np
from PIL import Image

from common import options, print_table, timed_fill
from photos import scratches

SIZE = 4000, 3000


def mosaic(files: list[Path]) -> np.ndarray:
    tiles = [Image.open(file).convert("RGB") for file in files]
    width, height = tiles[0].size
    corners = itertools.product(range(0, SIZE[0], width), range(0, SIZE[1], height))
    picture = Image.new("RGB", SIZE)
    for corner, tile in zip(corners, itertools.cycle(tiles)):
        picture.paste(tile, corner)
    return np.asarray(picture)


def measure(files: list[Path], out: Path) -> dict[str, object]:
    pixels = mosaic(files)
    hidden = scratches(SIZE, np.random.default_rng(0))
    opaque = np.dstack([pixels, np.full(hidden.shape, 255, np.uint8)])
    out.mkdir(parents=True, exist_ok=True)
    source = out / "mosaic.png"
    Image.fromarray(opaque * ~hidden[..., None]).save(source)
    cost = timed_fill(source)
    filled = np.asarray(Image.open(out / "mosaic-filled.png"))[..., :3]
    error = np.abs(filled[hidden] / 255 - pixels[hidden] / 255).mean()
    return {"Pixels": f"{SIZE[0]}×{SIZE[1]}", **cost, "Mean absolute error": f"{error:.4f}"}


if __name__ == "__main__":
    given = options(__doc__, "photographs of one size")
    print_table([measure(given.data, given.out)])
