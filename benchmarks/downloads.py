"""`abp fill` on series of maps as they are downloaded, beside DINEOF's method and a straight line.

The folder has landsat-ndvi/, soil-moisture/ and ocean-atlas.nc.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np
import rasterio
import torch
import xarray
from numpy.typing import NDArray
from scipy import ndimage

import abpkit
from abpkit.kinds.maps.dating import days_in
from abpkit.kinds.maps.peers import dineof
from abpkit.signals.interpolation import linear_in_time
from common import print_table, timed_fill

OUT = Path("runs")
SMOOTHINGS = (0.0, 0.5, 1.0, 2.0)
HALF_WIDTH = 1.645
Row = dict[str, object]


def under_other_gaps(seen: NDArray, rng: np.random.Generator) -> NDArray:
    """On a third of the dates, what the gaps of one of the cloudier dates would cover."""
    gaps = ~seen & seen.any(0)
    counts = gaps.sum((1, 2))
    withheld = np.zeros_like(seen)
    for date in rng.permutation(len(seen))[: max(2, len(seen) // 3)]:
        chances = np.where(np.arange(len(seen)) == date, 0, counts)
        withheld[date] = seen[date] & gaps[rng.choice(len(seen), p=chances / chances.sum())]
    return withheld & (seen & ~withheld).any(0)


def made_up_clouds(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
    """Over three tenths of each map, about 20 pixels across."""
    sizes = (0,) * (len(shape) - 2) + (4, 4)
    field = ndimage.gaussian_filter(rng.normal(size=shape), sizes, mode="wrap")
    return field > np.quantile(field, 0.7)


def read_rasters(folder: Path) -> NDArray:
    def read(path: Path) -> NDArray:
        with rasterio.open(path) as file:
            return file.read(1, masked=True).astype(float).filled(np.nan)

    return np.array([read(path) for path in sorted(folder.glob("*.tif"))])


def read_days(folder: Path, name: str) -> NDArray:
    files = sorted(folder.glob("*.nc"))
    return np.concatenate([xarray.load_dataset(x, decode_cf=False)[name].values for x in files])


def copied(source: Path) -> Path:
    shutil.rmtree(OUT / source.name, ignore_errors=True)
    return shutil.copytree(source, OUT / source.name, copy_function=shutil.copyfile)


def timed(path: Path) -> tuple[Path, int]:
    began = time.perf_counter()
    return abpkit.fill(path, overwrite=True), round(time.perf_counter() - began)


def scores(
    truth: NDArray, withheld: NDArray, days: NDArray, fills: NDArray, spread: NDArray
) -> Row:
    """Root mean square errors. DINEOF's modes and filter are those that are best on the truth."""
    seen = ~np.isnan(truth) & ~withheld
    sea = seen.any(0)
    judged = torch.from_numpy(withheld[:, sea])
    values = torch.tensor(truth[:, sea]).float()
    is_seen = torch.from_numpy(seen[:, sea])
    known = values.where(is_seen, 0)
    dates = torch.tensor(days - days[0]).float()

    def error(fill: torch.Tensor) -> float:
        return float((fill - values)[judged].square().mean().sqrt())

    ours = error(torch.tensor(fills[:, sea]))
    line = error(linear_in_time(known, is_seen, dates))
    modes = min(error(x) for reach in SMOOTHINGS for x in dineof(known, is_seen, dates, reach))
    is_inside = np.abs(fills - truth) <= HALF_WIDTH * spread
    return {
        "abpkit": f"{ours:.3g}",
        "Linear in time": f"{line:.3g}",
        "DINEOF's method": f"{modes:.3g}",
        "Over the better": ours / min(line, modes),
        "90% intervals cover": f"{is_inside[withheld & sea].mean():.1%}",
    }


def landsat(folder: Path) -> Iterator[Row]:
    copy = copied(folder / "landsat-ndvi")
    files = sorted(copy.glob("*.tif"))
    truth = read_rasters(copy)
    withheld = under_other_gaps(~np.isnan(truth), np.random.default_rng(0))
    for path, hidden in zip(files, withheld, strict=True):
        with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.write(np.where(hidden, file.nodata, file.read(1)), 1)
    result, seconds = timed(copy)
    days = np.array(days_in([file.name for file in files]))
    figures = scores(truth, withheld, days, read_rasters(result), read_rasters(result / "spread"))
    yield {"Series": "Landsat vegetation index"} | figures | {"Seconds": seconds}


def soil(folder: Path) -> Iterator[Row]:
    copy = copied(folder / "soil-moisture")
    stored = read_days(copy, "sm")
    truth = np.where(stored < 0, np.nan, stored)
    withheld = under_other_gaps(~np.isnan(truth), np.random.default_rng(0))
    for path, hidden in zip(sorted(copy.glob("*.nc")), withheld, strict=True):
        with netCDF4.Dataset(path, "r+") as file:
            file["sm"][0] = np.ma.masked_where(hidden, file["sm"][0])
    result, seconds = timed(copy)
    days = np.arange(len(truth))
    figures = scores(truth, withheld, days, read_days(result, "sm"), read_days(result, "sm_sd"))
    yield {"Series": "Soil moisture"} | figures | {"Seconds": seconds}


def filled_atlas(atlas: xarray.Dataset, withheld: NDArray) -> tuple[xarray.Dataset, int]:
    atlas.assign(TEMP=atlas.TEMP.where(~withheld)).to_netcdf(OUT / "atlas.nc")
    result, seconds = timed(OUT / "atlas.nc")
    return xarray.load_dataset(result, decode_times=False), seconds


def atlas(folder: Path) -> Iterator[Row]:
    whole = xarray.load_dataset(folder / "ocean-atlas.nc", decode_times=False)
    truth = whole.TEMP.values
    for name, n_skies in (("one cloud for all depths", 1), ("other clouds at each depth", 6)):
        clouds = made_up_clouds((12, n_skies, 90, 180), np.random.default_rng(0))
        withheld = clouds & ~np.isnan(truth)
        filled, seconds = filled_atlas(whole, withheld)
        days = whole.TIME.values / 24
        figures = scores(truth, withheld, days, filled.TEMP.values, filled.TEMP_sd.values)
        yield {"Series": f"Ocean atlas, {name}"} | figures | {"Seconds": seconds}


def date_line(folder: Path) -> Iterator[Row]:
    """The same values under the same clouds, with the file's edge through them or far away."""
    whole = xarray.load_dataset(folder / "ocean-atlas.nc", decode_times=False)
    clouds = made_up_clouds((12, 1, 90, 180), np.random.default_rng(1))
    withheld = clouds & whole.TEMP.notnull().values
    row: Row = {}
    for name, shift in (("In the middle", 0), ("On the edge", 90)):
        turned = whole.roll(XAX_SUBSET=shift, roll_coords=True)
        filled, _ = filled_atlas(turned, np.roll(withheld, shift, -1))
        errors = np.roll((filled.TEMP - turned.TEMP).values, -shift, -1)
        row[name] = np.sqrt(np.nanmean(errors[..., 86:94][withheld[..., 86:94]] ** 2))
    yield row


def folder_beside_cube(cube: Path) -> Iterator[Row]:
    whole = xarray.load_dataset(cube, decode_cf=False)
    shutil.rmtree(OUT / "days", ignore_errors=True)
    (OUT / "days").mkdir()
    for date in range(whole.sizes["time"]):
        day = whole.isel(time=[date]).drop_encoding()
        day.to_netcdf(OUT / f"days/{date:04}.nc")
    whole.drop_encoding().to_netcdf(OUT / "cube.nc")
    yield {"As": "One cube"} | timed_fill(OUT / "cube.nc")
    yield {"As": f"{whole.sizes['time']} files"} | timed_fill(OUT / "days")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", default=["landsat", "soil", "atlas", "date_line"])
    parser.add_argument("--cube", type=Path, help="a NetCDF series, to time as a folder too")
    arguments = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    parts = [part for part in (landsat, soil, atlas) if part.__name__ in arguments.only]
    print_table(row for part in parts for row in part(arguments.folder))
    if "date_line" in arguments.only:
        print_table(date_line(arguments.folder))
    if arguments.cube:
        print_table(folder_beside_cube(arguments.cube))
