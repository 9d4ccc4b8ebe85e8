"""Whether what `abp fill` says of itself is true: its leads, its stated error and its suspects.

The folder has tables/, series/, grids/, photos/ and videos/, as docs/results.md describes them.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
import xarray
from PIL import Image

import abpkit
from boosted_trees import cut_gaps
from common import print_table
from photos import half, scratches
from timeseries import four_logs

HIDDEN = 0.15
TOLERANCE = 0.25
NO_READINGS = ("identifier", "time", "series")

Row = dict[str, object]
Pairs = Iterator[tuple[float, float]]  # The stated error and the true one, for each run.


def false_leads(seeds: int) -> Iterator[Row]:
    """Nothing can beat column means on noise, or a straight line on a random walk."""
    for name in ("Independent noise", "Random walks"):
        claims = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            n_rows = round(40 * 50 ** rng.random())
            values = rng.normal(size=(n_rows, rng.integers(2, 6)))
            is_walk = name == "Random walks"
            frame = pd.DataFrame(values.cumsum(0) if is_walk else values).add_prefix("x")
            frame = frame.mask(rng.random(frame.shape) < rng.uniform(0.05, 0.3))
            model = "timeseries" if is_walk else "table"
            _, scores = abpkit.fill(frame, model=model, seed=seed, return_evaluation=True)
            claims.append(scores.beats_baseline)
        yield {"Data": name, "Runs": seeds, "Claim a lead": f"{np.mean(claims):.1%}"}


def of_a_frame(truth: pd.DataFrame, hidden: np.ndarray, seed: int) -> tuple[float, float]:
    """In standard deviations, where a wrong word counts as one, as in the verdict."""
    filled, scores = abpkit.fill(truth.mask(hidden), seed=seed, return_evaluation=True)
    errors = []
    for place, name in enumerate(truth):
        is_judged = hidden[:, place] & truth[name].notna() & filled[name].notna()
        right, found = truth[name][is_judged], filled[name][is_judged]
        is_number = right.dtype.kind in "iuf" and truth[name].nunique() > 2
        errors += list(abs(found - right) / truth[name].std() if is_number else found != right)
    return scores.mae, float(np.mean(errors))


def tables(folder: Path) -> Pairs:
    for name in ("credit", "nhanes", "penguins", "wine"):
        truth = pd.read_csv(folder / "tables" / f"{name}.csv")
        for seed in range(5):
            yield of_a_frame(truth, np.random.default_rng(seed).random(truth.shape) < HIDDEN, seed)


def logs(folder: Path) -> Pairs:
    for truth in four_logs(folder / "series").values():
        for seed in range(5):
            kinds = cut_gaps(truth.notna().to_numpy(), np.random.default_rng(seed))
            yield of_a_frame(truth, kinds > 0, seed)


def maps(folder: Path) -> Pairs:
    """The clouds that are cut are those of other dates."""
    for name in ("alboran", "landsat", "ndvi"):
        dataset = xarray.load_dataset(folder / "grids" / f"{name}.nc")
        (truth,) = (variable for variable in dataset.data_vars.values() if variable.ndim == 3)
        is_gap = truth.isnull().to_numpy()
        for seed in range(4):
            rng = np.random.default_rng(seed)
            is_cut = is_gap[rng.permutation(len(is_gap))] & ~is_gap
            is_cut[rng.random(len(is_cut)) > 0.4] = False
            filled, scores = abpkit.fill(truth.where(~is_cut), seed=seed, return_evaluation=True)
            errors = abs(filled - truth).to_numpy()[is_cut]
            yield scores.columns[0].mae, float(np.nanmean(errors))


def of_pictures(truth: np.ndarray, hidden: np.ndarray, **options: object) -> tuple[float, float]:
    filled, scores = abpkit.fill(truth, mask=hidden, return_evaluation=True, **options)
    return scores.mae, float(abs(filled / 255 - truth / 255)[hidden].mean())


def pictures(folder: Path) -> Pairs:
    """Three photographs at a time, at their own size."""
    files = sorted((folder / "photos").iterdir())
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = np.stack([Image.open(x).convert("RGB") for x in files[3 * seed : 3 * seed + 3]])
        damage = (scratches, half)[seed % 2]
        hidden = np.stack([damage(truth.shape[2:0:-1], rng) for _ in truth])
        yield of_pictures(truth, hidden, minutes=0.1)


def videos(folder: Path) -> Pairs:
    for seed, path in enumerate(2 * sorted((folder / "videos").iterdir())):
        frames = iio.imread(path, plugin="pyav")[:30]
        truth = np.stack([Image.fromarray(frame).resize((48, 48)) for frame in frames])
        hidden = np.random.default_rng(seed).random((len(truth), 12, 12)) < 0.3
        yield of_pictures(truth, hidden.repeat(4, 1).repeat(4, 2), model="dynamic", minutes=0.1)


KINDS = {kind.__name__: kind for kind in (tables, logs, maps, pictures, videos)}


def stated_errors(folder: Path, kinds: list[str]) -> Iterator[Row]:
    for name in kinds:
        ratios = np.array([stated / true for stated, true in KINDS[name](folder)])
        yield {
            "Kind": name,
            "Within 25%": f"{(abs(ratios - 1) <= TOLERANCE).sum()} of {len(ratios)}",
            "Stated over true": " ".join(f"{ratio:.2f}" for ratio in ratios),
        }


def false_findings(folder: Path) -> Iterator[Row]:
    """Blanks that are taken to mean something, in tables whose cells are hidden at random."""
    for path in sorted((folder / "tables").iterdir()):
        truth = pd.read_csv(path)
        own = {x["name"] for x in abpkit.inspect(truth)["columns"] if x["inapplicable"]}
        found = set()
        for seed in range(10):
            hidden = np.random.default_rng(seed).random(truth.shape) < 0.03 * (seed + 1)
            columns = abpkit.inspect(truth.mask(hidden))["columns"]
            found |= {x["name"] for x in columns if x["inapplicable"]}
        yield {"Table": path.stem, "As published": sorted(own), "With cuts": sorted(found - own)}


def as_table(path: Path) -> Path | pd.DataFrame:
    """Stations in NetCDF have the plan of a table with a row for each station and time."""
    if path.suffix != ".nc":
        return path
    dataset = xarray.load_dataset(path).reset_coords(drop=True)
    return dataset[[name for name in dataset if dataset[name].ndim == 2]].to_dataframe()


def suspects(folder: Path) -> Iterator[Row]:
    for path in sorted((folder / "series").iterdir()):
        columns = abpkit.inspect(as_table(path))["columns"]
        count = sum(column["suspect"] for column in columns)
        total = sum(column["observed"] for column in columns if column["type"] not in NO_READINGS)
        named = {column["name"]: column["suspect"] for column in columns if column["suspect"]}
        yield {"Series": path.stem, "Suspect": f"{count / total:.3%}", "In": named}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=["leads", *KINDS, "findings"])
    parser.add_argument("--seeds", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    if "leads" in given.only:
        print_table(false_leads(given.seeds))
    print_table(stated_errors(given.folder, [name for name in KINDS if name in given.only]))
    if "findings" in given.only:
        print_table(false_findings(given.folder))
        print_table(suspects(given.folder))
