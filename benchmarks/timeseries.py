"""`abp fill` on published logs, beside linear interpolation and boosted trees.

The folder has ETTh1.csv, Example_DETha98.txt, beijing.parquet, wells.csv, pbcseq.csv,
passengers.csv and passengers-whole.csv.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import abpkit
from boosted_trees import KINDS_OF_GAP, boosted_trees, cut_gaps, straight_line
from common import print_table, timed_fill

HALF_WIDTH = 1.645
DRAWS = 20
LONG_RUN = 12
OUT = Path("runs")
Row = dict[str, object]


def beijing(folder: Path) -> pd.DataFrame:
    frame = pd.read_parquet(folder / "beijing.parquet")
    frame.index = pd.to_datetime(frame[["year", "month", "day", "hour"]]).rename("time")
    return frame.drop(columns=["No", "year", "month", "day", "hour", "wd"])


def dated(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, parse_dates=True).rename_axis("time")


def four_logs(folder: Path) -> dict[str, pd.DataFrame]:
    flux = pd.read_csv(folder / "Example_DETha98.txt", sep="\t", skiprows=[1], na_values=[-9999])
    hours = 24 * (flux.DoY - 1) + flux.Hour
    flux.index = (pd.Timestamp("1998") + pd.to_timedelta(hours, "h")).rename("time")
    dongsi = beijing(folder).query("station == 'Dongsi'").drop(columns="station")
    return {
        "ETTh1": dated(folder / "ETTh1.csv")[-8760:],
        "Flux tower": flux.iloc[:, 3:],
        "Dongsi": dongsi[-8760:],
        "Wells": dated(folder / "wells.csv")[-5000:],
    }


def filled(frame: pd.DataFrame, **options: object) -> tuple[pd.DataFrame, float]:
    """Through a CSV file, with the seconds that `fill` took."""
    OUT.mkdir(exist_ok=True)
    frame.to_csv(OUT / "log.csv", index=False)
    began = time.perf_counter()
    result = abpkit.fill(OUT / "log.csv", overwrite=True, **options)
    return pd.read_csv(result), time.perf_counter() - began


def error(fills: NDArray, truth: NDArray, hidden: NDArray) -> float:
    """The mean over columns of the root mean square error, in standard deviations."""
    squares = pd.DataFrame((fills - truth) / np.nanstd(truth, 0)).where(hidden) ** 2
    return float(np.sqrt(squares.mean()).mean())


def is_repeated(frame: pd.DataFrame) -> NDArray:
    """Whether each reading is in a long run of equal ones, as from a stuck sensor."""
    lengths = frame.apply(lambda x: x.groupby(x.ne(x.shift()).cumsum()).transform("size"))
    return lengths.to_numpy() >= LONG_RUN


def each(figures: list[float], form: str) -> str:
    return " / ".join(format(figure, form) for figure in figures)


def beside_the_peers(folder: Path, with_trees: bool, cuts: int) -> Iterator[Row]:
    logs = four_logs(folder)
    brief = logs["ETTh1"][:500].mask(np.random.default_rng(0).random((500, 7)) < 0.1)
    filled(brief.reset_index())  # So that neither side is timed on its imports.
    boosted_trees(brief.to_numpy(float), brief.index)
    for name, frame in logs.items():
        truth = frame.to_numpy(float)
        kinds = cut_gaps(~np.isnan(truth), np.random.default_rng(cuts))
        damaged = frame.mask(kinds > 0)
        result, seconds = filled(damaged.reset_index())
        ours = result[frame.columns].to_numpy()
        line = straight_line(damaged.to_numpy(float))
        model = abpkit.train(OUT / "log.csv", model="timeseries").model
        drawn = abpkit.infer(model, OUT / "log.csv", samples=DRAWS)
        is_inside = np.abs(ours - truth) <= HALF_WIDTH * drawn.spread + 1e-9
        masks = [kinds == number for number in range(1, len(KINDS_OF_GAP) + 1)]
        roughness = [
            np.nanmean(np.abs(np.diff(path / np.nanstd(truth, 0), axis=0))[masks[1][1:]])
            for path in (drawn.completions[0], truth)
        ]
        row: Row = {
            "Log": name,
            "`abp fill`": error(ours, truth, kinds > 0),
            "Without repeats": error(ours, truth, (kinds > 0) & ~is_repeated(frame)),
            "Straight line": error(line, truth, kinds > 0),
            "Over the line": each(
                [error(ours, truth, x) / error(line, truth, x) for x in masks], ".2f"
            ),
            "90% intervals cover": each([100 * is_inside[mask].mean() for mask in masks], ".0f"),
            "Roughness": f"{roughness[0] / roughness[1]:.2f}",
            "Seconds": f"{seconds:.1f}",
        }
        if with_trees:
            began = time.perf_counter()
            given = dated(OUT / "log.csv")
            trees = boosted_trees(given.to_numpy(float), given.index)
            pd.DataFrame(trees, given.index, given.columns).to_csv(OUT / "trees.csv")
            row["Boosted trees"] = error(trees, truth, kinds > 0)
            row["Their seconds"] = f"{time.perf_counter() - began:.1f}"
        yield row


def tsi_bench(folder: Path) -> Iterator[Row]:
    """Du et al. (2024): the test months' mean absolute error, in the training months' units."""
    for name, frame, train_end, test_start in (
        ("ETT_h1", dated(folder / "ETTh1.csv").assign(station=""), "2017-09", "2018-02"),
        ("BeijingAir", beijing(folder), "2015-07", "2016-05"),
    ):
        numbers = frame.drop(columns="station")
        training = frame[frame.index < train_end]
        units = training.groupby("station").std().loc[frame.station].to_numpy()
        for share in (0.1, 0.5):
            hidden = np.random.default_rng(0).random(numbers.shape) < share
            damaged = numbers.mask(hidden).assign(station=frame.station).reset_index()
            result, seconds = filled(damaged)
            errors = np.abs(result[numbers.columns].to_numpy() - numbers.to_numpy()) / units
            is_tested = hidden & (frame.index >= test_start)[:, None]
            cell = f"{name}, {share:.0%}"
            yield {"Cell": cell, "Error": np.nanmean(errors[is_tested]), "Seconds": round(seconds)}


def small_logs(folder: Path) -> Iterator[Row]:
    visits = pd.read_csv(folder / "pbcseq.csv")
    tests = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
    truth = visits[tests].to_numpy(float)
    hidden = (np.random.default_rng(0).random(truth.shape) < 0.2) & ~np.isnan(truth)
    visits[tests] = visits[tests].mask(hidden)
    by_patient = visits.set_index("day").groupby("id")[tests]
    lines = by_patient.transform(lambda x: x.interpolate("index", limit_direction="both"))
    fills = {
        "`abp fill`": filled(visits)[0][tests],
        "Straight line": lines.fillna(visits[tests].mean()),
        "`--model table`": filled(visits, model="table")[0][tests],
    }
    yield {"Log": "pbcseq"} | {k: error(x.to_numpy(), truth, hidden) for k, x in fills.items()}

    months = pd.read_csv(folder / "passengers.csv")
    truth = pd.read_csv(folder / "passengers-whole.csv")[["value"]].to_numpy()
    hidden = months[["value"]].isna().to_numpy()
    fills = {
        "`abp fill`": filled(months)[0],
        "Straight line": months.interpolate(),
        "`--model table`": filled(months, model="table")[0],
    }
    errors = {k: error(x[["value"]].to_numpy(), truth, hidden) for k, x in fills.items()}
    yield {"Log": "Passengers"} | errors


def scale(folder: Path) -> Iterator[Row]:
    whole = pd.read_parquet(folder / "beijing.parquet")
    for frame in (whole[whole.No <= 3506], whole):
        frame.to_parquet(OUT / "beijing.parquet")
        yield {"Rows": len(frame)} | timed_fill(OUT / "beijing.parquet")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=["peers", "trees", "tsi", "small", "scale"])
    parser.add_argument("--cuts", type=int, default=0, help="the seed of the four logs' gaps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    OUT.mkdir(exist_ok=True)
    if "peers" in arguments.only:
        print_table(beside_the_peers(arguments.folder, "trees" in arguments.only, arguments.cuts))
    for part, rows in {"tsi": tsi_bench, "small": small_logs, "scale": scale}.items():
        if part in arguments.only:
            print_table(rows(arguments.folder))
