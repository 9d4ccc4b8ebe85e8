"""Compare 300 synthesized frames with a clip, of which training never saw the last fifth.

Besides the given files, it runs on the built-in flag.
"""

from pathlib import Path

import av
import numpy as np
import torch
from PIL import ImageOps
from torch import Tensor
from torch.nn import functional

import abpkit
from abpkit.kinds.videos.example import flag
from common import options, pixel_gradient, print_table

SIDE, PATCH, FRAMES = 128, 12, 300
BUSIEST, QUERIES, LARGEST_BANK = 0.25, 1000, 300_000


def read_video(path: Path, side: int = SIDE) -> np.ndarray:
    with av.open(str(path)) as file:
        frames = [ImageOps.fit(x.to_image(), (side, side)) for x in file.decode(video=0)]
    return np.stack(frames) / 255


def patches(frames: Tensor, corners: Tensor, most: int) -> Tensor:
    """Up to so many, at random among those of any frame at these corners."""
    rng = torch.Generator().manual_seed(0)
    chosen = torch.randperm(len(frames) * len(corners), generator=rng)[:most]
    windows = frames.unfold(1, PATCH, 1).unfold(2, PATCH, 1)
    return windows[chosen // len(corners), *corners[chosen % len(corners)].T].flatten(1)


def patch_ratio(made: Tensor, seen: Tensor, unseen: Tensor) -> float:
    """Where the clip moves most: the distance to the nearest training patch, over unseen ones'."""
    motion = functional.avg_pool2d(seen.diff(dim=0).abs().mean((0, 3))[None], PATCH, 1)[0]
    corners = (motion >= motion.quantile(1 - BUSIEST)).nonzero()
    bank = patches(seen, corners, LARGEST_BANK).split(20_000)

    def distance(frames: Tensor) -> Tensor:
        queries = patches(frames, corners, QUERIES)
        return torch.stack([torch.cdist(queries, part).amin(1) for part in bank]).amin(0).mean()

    return float(distance(made) / distance(unseen))


def nearest_frames(frames: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Compared at a quarter of the size, where noise cannot pass for something new."""
    small = (functional.avg_pool2d(x.movedim(-1, 1), 4).flatten(1).double() for x in (frames, seen))
    return torch.cdist(*small).min(1)


def rhythm(made: Tensor, seen: Tensor) -> str:
    """Each one's autocorrelation at the clip's period: its highest after the first fall."""
    small = (functional.avg_pool2d(x.movedim(-1, 1), 8).flatten(1) for x in (made, seen))
    lags = range(1, min(len(made), len(seen)) // 2)
    ours, its = (
        torch.stack([(x[lag:] * x[:-lag]).mean() / x.square().mean() for lag in lags])
        for x in (x - x.mean(0) for x in small)
    )
    fallen = int((its < 0).int().argmax())
    period = fallen + int(its[fallen:].argmax())
    return f"{ours[period]:.2f} / {its[period]:.2f}"


def scores(made: Tensor, seen: Tensor, unseen: Tensor) -> dict[str, object]:
    distances, nearest = nearest_frames(made, seen)
    breaks = torch.cat([torch.tensor([True]), nearest.diff() != 1, torch.tensor([True])])
    return {
        "Patch ratio": patch_ratio(made, seen, unseen),
        "Motion": float(made.diff(dim=0).abs().mean() / seen.diff(dim=0).abs().mean()),
        "Sharpness": pixel_gradient(made.numpy()) / pixel_gradient(seen.numpy()),
        "Novelty": float(distances.mean() / nearest_frames(unseen, seen)[0].mean()),
        "Longest run": int(breaks.nonzero()[:, 0].diff().max()),
        "Rhythm": rhythm(made, seen),
    }


def measure(name: str, clip: np.ndarray, minutes: float, out: Path) -> dict[str, object]:
    seen, unseen = torch.from_numpy(clip).float().tensor_split([len(clip) * 4 // 5])
    run = abpkit.train(
        seen, model="dynamic", size=SIDE, minutes=minutes, out=out / name, overwrite=True
    )
    made = abpkit.synthesize(run.model, frames=FRAMES, out=out / f"{name}.mp4").values[0]
    return {"Clip": name} | scores(torch.from_numpy(made), seen, unseen)


if __name__ == "__main__":
    given = options(__doc__, "video files")
    clips = {"flag": flag(150, SIDE, np.random.default_rng(1))}
    clips |= {path.stem: read_video(path) for path in given.data}
    print_table(measure(*clip, given.minutes or 5, given.out) for clip in clips.items())
