"""`abp fill` on measured MRI, CT and camera frames, beside peers tuned against the truth.

The folder has mri/full.cfl, ct/tooth.h5, and noisy/ and average/ in confocal/ and widefield/. The
peers need BART's `bart` command, SigPy, and the package bm3d.
"""

import argparse
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from scipy import ndimage
from skimage import restoration, transform

import abpkit
from abpkit.data.measurements import Measurements
from abpkit.kinds.scans.camera import Camera
from abpkit.kinds.scans.ct import find_axis
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.total_variation import TotalVariation
from abpkit.model.component import Layout
from abpkit_plugins.observations.radon import Radon
from common import print_table, timed_fill

OUT = Path("runs")
HALF_WIDTH = 1.645
TOOTH_AXIS = 296.2
Row = dict[str, object]


def timed(work: Callable[..., NDArray], *arguments: object) -> tuple[NDArray, int]:
    began = time.perf_counter()
    return work(*arguments), round(time.perf_counter() - began)


def best(
    score: Callable[[NDArray], float], work: Callable[[float], NDArray], strengths: Iterable[float]
) -> str:
    """The best score over some strengths, with the seconds of that one run."""
    runs = (timed(work, strength) for strength in strengths)
    figure, seconds = max((score(result), seconds) for result, seconds in runs)
    return f"{abs(figure):.4g}, {seconds} s"


def write_cfl(name: str, kspace: NDArray) -> Path:
    """From [coils, H, W]."""
    (OUT / f"{name}.hdr").write_text("# Dimensions\n1 {1} {2} {0} 1\n".format(*kspace.shape))
    np.moveaxis(kspace, 0, -1).astype("c8").ravel("F").tofile(OUT / f"{name}.cfl")
    return OUT / f"{name}.cfl"


def read_cfl(path: Path, *shape: int) -> NDArray:
    return np.fromfile(path, "c8").reshape(shape, order="F")


def coil_pictures(kspace: NDArray) -> NDArray:
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))


def simulated_slice(truth: NDArray, side: int, n_coils: int) -> NDArray:
    """The whole scan's picture as a square, through made-up coils, with little noise."""
    from sigpy.mri import birdcage_maps

    picture = transform.resize(np.pad(truth, ((0, 0), (25, 25))), (side, side)) / truth.max()
    pictures = np.fft.ifftshift(birdcage_maps((n_coils, side, side)) * picture, (1, 2))
    kspace = np.fft.fftshift(np.fft.fft2(pictures, norm="ortho"), (1, 2))
    noise = np.random.default_rng(0).normal(0, 0.002, (2, *kspace.shape))
    return (kspace + noise[0] + 1j * noise[1]).astype("c8")


def undersampled(whole: NDArray, every: int) -> NDArray:
    """It keeps one line in `every`, and the middle 20."""
    lines = np.arange(whole.shape[2])
    return whole * ((lines % every == 0) | (abs(lines + 0.5 - len(lines) // 2) < 10))


def mri_row(name: str, whole: NDArray, every: int, with_peers: bool) -> Row:
    truth = np.linalg.norm(coil_pictures(whole), axis=0)
    head = ndimage.binary_fill_holes(truth > 0.1 * truth.max())
    kspace = undersampled(whole, every)
    path = write_cfl("under", kspace)

    def scaled(picture: NDArray) -> NDArray:
        inside = np.abs(picture)[head]
        return inside * (inside @ truth[head]) / (inside @ inside)

    def psnr(picture: NDArray) -> float:
        return 10 * np.log10(truth.max() ** 2 / np.mean((scaled(picture) - truth[head]) ** 2))

    ours, seconds = timed(lambda: np.load(abpkit.fill(path, overwrite=True))[0])
    row: Row = {"Scan": name, "`abp fill`": f"{psnr(ours):.4g}, {seconds} s"}
    if not with_peers:
        return row
    spread = abpkit.infer(abpkit.train(path).model, path, samples=16).spread[0, ..., 0]
    is_inside = np.abs(np.abs(ours) - truth) <= HALF_WIDTH * spread
    row["90% intervals cover"] = f"{is_inside[head].mean():.0%}"
    return row | mri_peers(kspace, psnr)


def mri_peers(kspace: NDArray, psnr: Callable[[NDArray], float]) -> Row:
    from sigpy.mri import app

    def bart(prior: str) -> Callable[[float], NDArray]:
        def run(strength: float) -> NDArray:
            for command in (
                "ecalib -m1 -r20 under maps",
                f"pics -S {'-e' * (prior == 'W')} -i 200 -R {prior}:6:0:{strength} under maps out",
            ):
                subprocess.run(["bart", *command.split()], cwd=OUT, check=True, capture_output=True)
            return read_cfl(OUT / "out.cfl", *kspace.shape[1:])

        return run

    unit = kspace / np.abs(coil_pictures(kspace)).max()
    maps = app.EspiritCalib(unit, calib_width=20, show_pbar=False).run()

    def sigpy(method: type, steps: int) -> Callable[[float], NDArray]:
        return lambda strength: method(unit, maps, strength, max_iter=steps, show_pbar=False).run()

    strengths = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
    return {
        "BART, wavelets": best(psnr, bart("W"), strengths),
        "BART, total variation": best(psnr, bart("T"), strengths),
        "SigPy, wavelets": best(psnr, sigpy(app.L1WaveletRecon, 200), strengths[:4]),
        "SigPy, total variation": best(psnr, sigpy(app.TotalVariationRecon, 600), strengths[1:4]),
    }


def read_brain(folder: Path) -> NDArray:
    return np.moveaxis(read_cfl(folder / "mri/full.cfl", 230, 180, 8), -1, 0)


def mri(folder: Path, with_peers: bool) -> Iterator[Row]:
    whole = read_brain(folder)
    yield mri_row("A brain, 8 coils", whole, 5, with_peers)
    truth = np.linalg.norm(coil_pictures(whole), axis=0)
    yield mri_row("96×96, 16 made-up coils", simulated_slice(truth, 96, 16), 4, with_peers)


def cost(folder: Path) -> Iterator[Row]:
    truth = np.linalg.norm(coil_pictures(read_brain(folder)), axis=0)
    kspace = undersampled(simulated_slice(truth, 256, 8), 4)
    yield {"Scan": "256×256, 8 made-up coils"} | timed_fill(write_cfl("large", kspace))


def ct(folder: Path, with_peers: bool) -> Iterator[Row]:
    with h5py.File(folder / "ct/tooth.h5") as file:
        names = ("data", "data_white", "data_dark", "theta")
        views, flats, darks, degrees = (file["exchange"][name][()] for name in names)
    kept = np.linspace(0, len(views), 20, endpoint=False).round().astype(int)
    others = np.setdiff1d(np.arange(2, len(views), 4), kept)
    with h5py.File(OUT / "views.h5", "w") as file:
        stored = views[kept, :1], flats[:, :1], darks[:, :1], degrees[kept]
        for name, values in zip(names, stored, strict=True):
            file[f"exchange/{name}"] = values
    dark = darks[:, 0].mean(0)
    sinogram = -np.log((views[:, 0] - dark) / (flats[:, 0].mean(0) - dark))
    side = sinogram.shape[1]
    centred = ndimage.shift(sinogram, (0, side // 2 - TOOTH_AXIS), order=1, mode="nearest")
    whole = transform.iradon(centred.T, degrees)

    def projected(picture: NDArray) -> NDArray:
        inside = np.hypot(*np.indices(picture.shape) - side // 2) < side // 2
        return transform.radon(picture * inside, degrees[others]).T

    def error(picture: NDArray) -> float:
        return np.abs(projected(picture) - centred[others]).mean()

    def own_error(picture: NDArray, axis: float) -> str:
        """About the axis that the picture was made for, against the views as they were measured."""
        moved = ndimage.shift(projected(picture), (0, axis - side // 2), mode="nearest")
        return f"{np.abs(moved - sinogram[others]).mean():.4g}"

    def psnr(picture: NDArray) -> float:
        return 10 * np.log10(whole.max() ** 2 / np.mean((picture - whole) ** 2))

    run, seconds = timed(lambda: abpkit.train(OUT / "views.h5"))
    ours = run.recovered[0, ..., 0]
    row: Row = {"`abp fill`": f"{error(ours):.4g}, {seconds} s", "Its PSNR": psnr(ours)}
    row["About its own axis"] = own_error(ours, find_axis(sinogram[kept], degrees[kept]))
    row["The verdict's margin"] = f"{1 - run.evaluation.mae / run.evaluation.baseline_mae:.0%}"
    told = abpkit.train(OUT / "views.h5", obs=f"radon:axis={TOOTH_AXIS}").recovered[0, ..., 0]
    row["Told the axis"] = f"{error(told):.4g}, {psnr(told):.4g} dB, {own_error(told, TOOTH_AXIS)}"
    if with_peers:
        solutions = total_variation(sinogram[kept], degrees[kept])
        least, picture, seconds = min((error(x), x, seconds) for x, seconds in solutions)
        row |= {"Total variation": f"{least:.4g}, {seconds} s", "Its own PSNR": psnr(picture)}
        row["About the told axis"] = own_error(picture, TOOTH_AXIS)
        row["The true margin"] = f"{1 - error(ours) / least:.0%}"
    yield row


def total_variation(sinogram: NDArray, degrees: NDArray) -> Iterator[tuple[NDArray, int]]:
    """Our own, not negative, told the axis, and solved until it stands still."""
    side = sinogram.shape[1]
    sensor = Radon()
    sensor.prepare(Layout((1, side, side)), torch.Generator())
    geometry = np.column_stack([degrees, np.full(len(degrees), TOOTH_AXIS - side // 2)])
    known = Measurements(
        torch.tensor(sinogram)[None, None], None, torch.tensor(geometry).float()[None]
    )
    data = DataFit(
        lambda pictures, like: sensor(pictures, like.acquisition),
        known,
        torch.ones(()),
        (1, side, side),
        noise=1.0,
        lowest=0.0,
        visible=sensor.circle,
    )
    solver = TotalVariation(data, data.plain())

    def solve(weight: float) -> NDArray:
        return [solver.solve(weight) for _ in range(2)][-1][0, 0].numpy()

    return (timed(solve, weight) for weight in (0.3, 0.1, 0.03, 0.01))


def by_bm3d(frame: NDArray) -> Callable[[float], NDArray]:
    """After our own variance-stabilising transform. Its strength is the σ that it is told."""
    from bm3d import bm3d

    camera = Camera.of(frame[None])
    even = camera.stabilised(torch.from_numpy(frame)).numpy()
    return lambda sigma: camera.restored(torch.from_numpy(bm3d(even, sigma))).numpy().clip(0, 255)


def frame_scores(noisy: Path, truth: NDArray, with_peers: bool) -> dict[str, NDArray]:
    """Each method's PSNR against the truth as it is, and as brought to the frame's own scale."""
    frame = tifffile.imread(noisy).astype(float)
    is_clear = frame < 255
    rescaled = np.polyval(np.polyfit(truth[is_clear], frame[is_clear], 1), truth)

    def psnrs(picture: NDArray) -> list[float]:
        return [10 * np.log10(255**2 / np.mean((picture - x) ** 2)) for x in (truth, rescaled)]

    ours = tifffile.imread(abpkit.fill(noisy, obs="noisy", out=OUT / "a.tif", overwrite=True))
    scores = {"`abp fill`": np.array(psnrs(ours))}
    if not with_peers:
        return scores
    peers = {
        "Blur": (lambda x: ndimage.gaussian_filter(frame, x), np.geomspace(0.6, 5, 16)),
        "Non-local means": (
            lambda x: restoration.denoise_nl_means(frame, 5, 7, x),
            np.geomspace(4, 70, 11),
        ),
        "Total variation": (
            lambda x: restoration.denoise_tv_chambolle(frame, x, eps=2e-5),
            np.geomspace(4, 110, 12),
        ),
        "BM3D": (by_bm3d(frame), (1.0, 1.15)),
    }
    for name, (work, strengths) in peers.items():
        scores[name] = np.max([psnrs(work(strength)) for strength in strengths], 0)
    return scores


def cameras(folder: Path, with_peers: bool) -> Iterator[Row]:
    for name in ("confocal", "widefield"):
        frames = sorted((folder / name / "noisy").glob("*.tif"))
        truths = (tifffile.imread(folder / name / "average" / x.name).astype(float) for x in frames)
        each = [frame_scores(*pair, with_peers) for pair in zip(frames, truths, strict=True)]
        means = {method: np.mean([own[method] for own in each], 0) for method in each[0]}
        yield {"Frames": name} | {x: "{:.2f} / {:.2f}".format(*own) for x, own in means.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=["mri", "ct", "cameras", "cost"])
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    for part in (mri, ct, cameras):
        if part.__name__ in arguments.only:
            print_table(part(arguments.folder, not arguments.alone))
    if "cost" in arguments.only:
        print_table(cost(arguments.folder))
