"""`abp fill` on series of maps, beside interpolation in time and DINEOF's method.

Each NAME.nc needs a NAME-withheld.npz, whose `withheld` is true at the observed values to hide.
"""

import argparse
import time
from pathlib import Path

import netCDF4
import numpy as np
import torch
import xarray

import abpkit
from abpkit.kinds.maps.peers import dineof
from abpkit.signals.interpolation import linear_in_time
from common import print_table

SMOOTHINGS = (0.0, 0.5, 1.0, 2.0)
HALF_WIDTH = 1.645  # Of a 90% interval, in standard deviations.


def withhold(source: Path, copy: Path, withheld: np.ndarray) -> str:
    """Write the file without those values, and return its variable's name."""
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(source.read_bytes())
    with netCDF4.Dataset(copy, "r+") as file:
        (name,) = (name for name, variable in file.variables.items() if variable.ndim == 3)
        file[name].set_auto_maskandscale(False)
        file[name][:] = np.where(withheld, file[name]._FillValue, file[name][:])
    return name


def compare(source: Path, out: Path, seed: int) -> dict[str, object]:
    withheld = np.load(source.with_name(f"{source.stem}-withheld.npz"))["withheld"]
    name = withhold(source, out / source.name, withheld)
    began = time.perf_counter()
    result = abpkit.fill(out / source.name, checkpoint=out / source.stem, overwrite=True, seed=seed)
    seconds = time.perf_counter() - began

    truth, filled = xarray.load_dataset(source)[name], xarray.load_dataset(result)
    scale = np.log10 if name.startswith("chl") else np.asarray  # As that field scores it.
    values, seen = torch.tensor(scale(truth.values)).float(), truth.notnull().values & ~withheld
    days = torch.tensor(((truth.time - truth.time[0]) / np.timedelta64(1, "D")).values).float()
    sea = seen.any(0)
    judged = torch.from_numpy(withheld[:, sea])  # A pixel with no value left is land to all three.
    values, seen = values[:, sea], torch.from_numpy(seen[:, sea])

    def error(fill: torch.Tensor) -> float:
        return float((fill - values)[judged].square().mean().sqrt())

    known, ours = values.where(seen, 0), error(torch.tensor(scale(filled[name].values[:, sea])))
    linear = error(linear_in_time(known, seen, days))
    modes = min(error(fill) for reach in SMOOTHINGS for fill in dineof(known, seen, days, reach))
    inside = abs(filled[name] - truth) <= HALF_WIDTH * filled[f"{name}_sd"]
    return {
        "Series": source.stem,
        "abpkit": f"{ours:.4g}",
        "Linear in time": f"{linear:.4g}",
        "DINEOF's method": f"{modes:.4g}",
        "Over the better": ours / min(linear, modes),
        "90% intervals cover": f"{inside.values[withheld & sea].mean():.1%}",
        "Withheld on land": int((withheld & ~sea).sum()),
        "Seconds": round(seconds),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="NetCDF files")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="for the runs")
    parser.add_argument("--seed", type=int, default=0, help="of the fill")
    arguments = parser.parse_args()
    print_table(compare(source, arguments.out, arguments.seed) for source in arguments.data)
