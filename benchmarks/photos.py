"""`abp fill` on photographs at their own size, beside biharmonic inpainting."""

import time
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import abpkit
from common import options, print_table
from simple_methods import biharmonic

SCRATCHES = 10


def scratches(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Straight, and 3 to 8 pixels wide."""
    mask = Image.new("L", size)
    for _ in range(SCRATCHES):
        ImageDraw.Draw(mask).line(rng.integers(size * 2).tolist(), 1, int(rng.integers(3, 9)))
    return np.array(mask) > 0


def half(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return rng.random(size[::-1]) < 0.5


def compare(files: list[Path], damage, out: Path) -> dict[str, object]:
    rng, folder, pairs = np.random.default_rng(0), out / f"{damage.__name__}-{len(files)}", []
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        picture = Image.open(file).convert("RGB")
        pairs.append((pixels := np.asarray(picture), hidden := damage(picture.size, rng)))
        shown = np.dstack([pixels, np.full(hidden.shape, 255, np.uint8)]) * ~hidden[..., None]
        Image.fromarray(shown).save(folder / f"{file.stem}.png")
    began = time.perf_counter()
    result = abpkit.fill(folder, overwrite=True)
    seconds, ours, theirs = time.perf_counter() - began, [], []
    for file, (pixels, hidden) in zip(files, pairs, strict=True):
        filled = np.asarray(Image.open(result / f"{file.stem}.png"))[..., :3]
        ours.append((filled / 255 - pixels / 255)[hidden])
        theirs.append((biharmonic(pixels[None] / 255, hidden[None])[0] - pixels / 255)[hidden])
    row: dict[str, object] = {"Photographs": len(files), "Damage": damage.__name__}
    for name, power in (("Mean absolute error", 1), ("RMSE", 2)):
        a, b = ((np.abs(np.concatenate(x)) ** power).mean() ** (1 / power) for x in (ours, theirs))
        row[f"{name}: abpkit, biharmonic"] = f"{a:.4f}, {b:.4f} ({a / b - 1:+.1%})"
    return row | {"Seconds": round(seconds)}


if __name__ == "__main__":
    arguments = options(__doc__, "photographs")
    print_table(compare(arguments.data, damage, arguments.out) for damage in (scratches, half))
