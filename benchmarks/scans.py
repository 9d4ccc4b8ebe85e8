"""`abp fill` on simulated MRI, CT and photon counts of real slices, beside total variation.

Each file is a TIFF stack of square slices. Measurements are made with NumPy and scikit-image.
Mean PSNR is over 24 slices. Converged total variation gets its best strength against the truth.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import tifffile
import torch
from skimage.transform import radon

import abpkit
from abpkit.api.inferring import read_new
from abpkit.api.inputs import Inputs
from common import print_table

SCORED, STRENGTHS = 24, (2.0, 1.2, 0.7, 0.4, 0.2, 0.1, 0.05, 0.02)


def slices(path: Path, count: int) -> np.ndarray:
    """On [0, 1], and zero outside the circle. Of neighbouring slices, every so many."""
    stack = tifffile.imread(path).astype(np.float32)
    are_neighbours = np.abs(np.diff(stack, axis=0)).mean() < 0.25 * stack.std()
    stack = stack[:: max(1, len(stack) // count) if are_neighbours else 1] / stack.max()
    squares = (np.arange(side := stack.shape[1]) - side // 2) ** 2
    return stack[np.arange(count) % len(stack)] * (squares[:, None] + squares <= (side // 2) ** 2)


def mri(truth: np.ndarray, rng: np.random.Generator, angles: Path) -> tuple[np.ndarray, str]:
    """A quarter of the columns, with the middle ten always, and noise of 0.01."""
    axes, side = (1, 2), truth.shape[2]
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(truth, axes), norm="ortho"), axes)
    spectra += rng.normal(0, 0.01 / 2**0.5, (*truth.shape, 2)) @ [1, 1j]
    turns = rng.random((len(truth), 1, side))
    turns[..., side // 2 - 5 : side // 2 + 5] = -1
    return np.where(turns.argsort().argsort() < side // 4, spectra, np.nan), "fourier"


def ct(truth: np.ndarray, rng: np.random.Generator, angles: Path) -> tuple[np.ndarray, str]:
    """Twelve even views, turned at random, and noise of 0.1."""
    np.save(angles, degrees := 15 * (np.arange(12) + rng.random((len(truth), 1))))
    sums = np.stack([radon(*pair).T for pair in zip(truth, degrees, strict=True)])
    return sums + rng.normal(0, 0.1, sums.shape), f"radon:angles={angles}"


def counts(truth: np.ndarray, rng: np.random.Generator, angles: Path) -> tuple[np.ndarray, str]:
    return rng.poisson(20 * truth), "poisson"


def psnr(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.square(estimates.clip(0, 1) - truth).mean((1, 2))).mean())


@torch.no_grad()
def compare(path: Path, job: str, count: int, samples: int, out: Path) -> dict[str, object]:
    out.mkdir(parents=True, exist_ok=True)
    truth, data, folder = slices(path, count), out / f"{job}.npy", out / f"{path.stem}-{job}"
    measured, obs = globals()[job](truth, np.random.default_rng(0), out / "angles.npy")
    np.save(data, measured)
    began = time.perf_counter()
    result = np.load(abpkit.fill(data, obs=obs, checkpoint=folder, overwrite=True))
    seconds, scale = time.perf_counter() - began, 20 if job == "counts" else 1

    rows = np.arange(min(SCORED, count)) * max(1, count // SCORED)
    truth = truth[rows]
    problem, rivals = read_new(abpkit.load(folder)._method, Inputs.of(data), obs, 0)[1], []
    known = problem.store[torch.from_numpy(rows)]
    for fill in problem.peers[0].path(known, STRENGTHS):
        rivals.append(psnr(fill[:, 0].numpy() / scale, truth))
        if rivals[-1] < max(rivals):
            break
    row = {
        "Slices": f"{count} of {path.stem}",
        "Job": job,
        "Plain": f"{psnr(problem.plain(known)[:, 0].numpy() / scale, truth):.1f}",
        "Total variation": f"{max(rivals):.1f}",
        "abpkit": f"{psnr(result[rows] / scale, truth):.2f}",
        "Seconds": round(seconds),
    }
    if samples:
        drawn = abpkit.infer(folder, data, obs=obs, samples=samples)
        errors = np.abs(drawn.recovered[rows, ..., 0] - scale * truth)
        inside = (errors <= 1.645 * drawn.spread[rows, ..., 0])[truth > 0]
        row["90% intervals cover"] = f"{inside.mean():.0%}"
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="TIFF stacks")
    parser.add_argument("--jobs", nargs="+", default=["mri", "ct", "counts"])
    parser.add_argument("--count", type=int, default=SCORED, help="slices to fill")
    parser.add_argument("--samples", type=int, default=0, help="completions, for the intervals")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    given = parser.parse_args()
    print_table(
        compare(path, job, given.count, given.samples, given.out)
        for path in given.data
        for job in given.jobs
    )
