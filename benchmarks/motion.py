"""Compare the last 100 of 500 synthesized frames with the video that they were learned from."""

from pathlib import Path

import av
import numpy as np
from PIL import ImageOps

import abpkit
from common import options, pixel_gradient, print_table


def read_video(path: Path, size: tuple[int, int]) -> np.ndarray:
    with av.open(str(path)) as file:
        return np.stack([ImageOps.fit(x.to_image(), size) for x in file.decode(video=0)]) / 255


def linear_system_error(frames: np.ndarray, dimension: int) -> float:
    """The system of Doretto et al. reconstructs a frame from its principal components."""
    rows = frames.reshape(len(frames), -1)
    centred = rows - rows.mean(0)
    basis = np.linalg.svd(centred, full_matrices=False).Vh[:dimension]
    return float(np.abs((centred @ basis.T @ basis + rows.mean(0)).clip(0, 1) - rows).mean())


def change(frames: np.ndarray) -> float:
    return float(np.abs(np.diff(frames, axis=0)).mean())


def measure(path: Path, minutes: float | None, out: Path) -> dict[str, object]:
    run = abpkit.train(path, model="dynamic", minutes=minutes, out=out / path.stem, overwrite=True)
    made = abpkit.synthesize(run.model, frames=500, out=out / f"{path.stem}.mp4").values[0, -100:]
    original = read_video(path, made.shape[2:0:-1])
    return {
        "Video": path.stem,
        "Change ratio": change(made) / change(original),
        "Gradient ratio": pixel_gradient(made) / pixel_gradient(original),
        "Error": f"{np.abs(run.recovered - original).mean():.4f}",
        "Linear system's error": f"{linear_system_error(original, run.latents.shape[1]):.4f}",
    }


if __name__ == "__main__":
    given = options(__doc__, "video files")
    print_table(measure(path, given.minutes, given.out) for path in given.data)
