"""A square hole a third as wide as each picture, beside OpenCV's shift-map if that is installed.

Each figure is over the truth's own. Gradient: the mean absolute step between pixels in the hole.
Edge: the same across its edge. Strangeness: the mean distance from a 7x7 patch in the hole to the
nearest one outside it. The pictures are written side by side, to be looked at.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import abpkit
from common import print_table

LONGEST_SIDE = 512  # A larger picture is cropped.


def gradient(picture: np.ndarray, hole: np.ndarray, across_the_edge: bool) -> float:
    steps = []
    for values, inside in ((picture, hole), (picture.swapaxes(0, 1), hole.T)):
        is_wanted = inside[1:] != inside[:-1] if across_the_edge else inside[1:] & inside[:-1]
        steps.append(np.abs(np.diff(values.astype(float), axis=0))[is_wanted])
    return np.concatenate(steps).mean()


def strangeness(picture: np.ndarray, hole: np.ndarray) -> float:
    patches = functional.unfold(torch.tensor(picture).permute(2, 0, 1)[None] / 255, 7)[0].T
    shares = functional.unfold(torch.tensor(hole)[None, None].float(), 7)[0].mean(0)
    inside, outside = patches[shares == 1], patches[shares == 0]
    some = inside[:: 1 + len(inside) // 400]
    return float(torch.cdist(some, outside).amin(1).mean())


def scores(filled: np.ndarray, truth: np.ndarray, hole: np.ndarray) -> list[float]:
    steps = [gradient(filled, hole, x) / gradient(truth, hole, x) for x in (False, True)]
    return [*steps, strangeness(filled, hole) / strangeness(truth, hole)]


def shift_map(picture: np.ndarray, hole: np.ndarray) -> np.ndarray | None:
    """In Lab, as its manual advises."""
    try:
        import cv2
    except ImportError:
        return None
    lab = cv2.cvtColor(picture * ~hole[..., None], cv2.COLOR_RGB2Lab)
    filled = np.zeros_like(lab)
    cv2.xphoto.inpaint(lab, np.uint8(255) * ~hole, filled, cv2.xphoto.INPAINT_SHIFTMAP)
    return np.where(hole[..., None], cv2.cvtColor(filled, cv2.COLOR_Lab2RGB), picture)


def trial(path: Path, out: Path) -> dict[str, str]:
    truth = np.array(Image.open(path).convert("RGB"))[:LONGEST_SIDE, :LONGEST_SIDE]
    side = truth.shape[1] // 3
    top, left = ((length - side) // 2 for length in truth.shape[:2])
    hole = np.zeros(truth.shape[:2], bool)
    hole[top : top + side, left : left + side] = True
    damaged = np.dstack([truth, np.full(hole.shape, 255, np.uint8)]) * ~hole[..., None]
    Image.fromarray(damaged).save(out / "damaged.png")
    began = time.perf_counter()
    ours = np.array(Image.open(abpkit.fill(out / "damaged.png", overwrite=True)).convert("RGB"))
    row = {"Picture": path.stem, "Seconds": f"{time.perf_counter() - began:.0f}"}
    fills = {"`abp fill`": ours, "Shift-map": shift_map(truth, hole)}
    fills = {name: fill for name, fill in fills.items() if fill is not None}
    Image.fromarray(np.hstack([truth, *fills.values()])).save(out / f"{path.stem}.png")
    return row | {
        name: " / ".join(f"{x:.2f}" for x in scores(fill, truth, hole))
        for name, fill in fills.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=Path("runs/holes"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    print_table(trial(path, given.out) for path in given.pictures)
