"""`abp fill` on a made-up year of 1000×1000 maps, beside one with a tenth of the pixels."""

from pathlib import Path

import netCDF4
import numpy as np
import torch
from torch.nn import functional

from common import options, print_table, timed_fill

DATES, SIDES = 365, (316, 1000)


def smooth(side: int, reach: int, *key: int) -> np.ndarray:
    coarse = np.random.default_rng(key).normal(size=(1, 1, side // reach + 4, side // reach + 4))
    fine = functional.interpolate(torch.tensor(coarse).float(), scale_factor=reach, mode="bicubic")
    return fine[0, 0, :side, :side].numpy()


def day(side: int, date: int) -> tuple[np.ndarray, np.ndarray]:
    """A sea with seasons and eddies that come and go, NaN on land; and its clouds."""
    heat = 18 + smooth(side, 90, 0) + np.cos(date / 58.1) * (3 + smooth(side, 60, 1))
    for reach, life, size in ((40, 11, 0.6), (9, 4, 0.3)):
        whole, angle = date // life, np.pi / 2 * (date % life) / life
        old, new = (smooth(side, reach, reach, whole + n) for n in (0, 1))
        heat += size * (np.cos(angle) * old + np.sin(angle) * new)
    heat += np.random.default_rng([2, date]).normal(0, 0.05, heat.shape)
    clouds = smooth(side, 50, 3, date) + 0.4 * smooth(side, 8, 4, date) > 0.25
    return np.where(smooth(side, 70, 5) > 1.1, np.nan, heat).astype(np.float32), clouds


def make(path: Path, side: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("time", DATES), ("lat", side), ("lon", side)):
            file.createVariable(name, "f4", file.createDimension(name, size))[:] = np.arange(size)
        file["time"].units = "days since 2020-01-01"
        sst = file.createVariable("sst", "f4", ("time", "lat", "lon"), fill_value=np.nan)
        for date in range(DATES):
            heat, clouds = day(side, date)
            sst[date] = np.where(clouds, np.nan, heat)


def measure(side: int, out: Path) -> dict[str, object]:
    make(source := out / f"sea-{side}.nc", side)
    cost, errors, inside = timed_fill(source), [], []
    with netCDF4.Dataset(source.with_stem(f"{source.stem}-filled")) as file:
        for date in range(5, DATES, 12):
            filled = file["sst_filled"][date] > 0
            errors.append(np.abs(file["sst"][date] - day(side, date)[0])[filled])
            inside.append(errors[-1] < 1.645 * file["sst_sd"][date][filled])
    return {
        "Series": f"{DATES}×{side}×{side}",
        **cost,
        "RMSE": np.sqrt(np.square(np.concatenate(errors)).mean()),
        "90% intervals cover": f"{np.concatenate(inside).mean():.1%}",
    }


if __name__ == "__main__":
    print_table(measure(side, options(__doc__).out) for side in SIDES)
