"""`abp fill` on CSV files, beside missForest and miceforest; and Rubin's rules in a simulation.

A pair is the mean over columns of the numbers' root mean square error in standard deviations, and
of the share of wrong words.
"""

import argparse
import time
import warnings
from pathlib import Path

import miceforest
import numpy as np
import pandas
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import abpkit
from common import print_table

HIDDEN, TREES, ROUNDS = 0.2, 100, 4


def at_random(table: pandas.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return rng.random(table.shape) < HIDDEN


def by_another_column(table: pandas.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Gaps are likelier where the first column of numbers is high. That one has none."""
    cause = table.select_dtypes("number").columns[0]
    chance = 2 * HIDDEN * table[cause].rank(pct=True).fillna(0.5).to_numpy()
    return (rng.random(table.shape) < chance[:, None]) & (table.columns != cause)


def miss_forest(table: pandas.DataFrame, out: Path) -> pandas.DataFrame:
    """Stekhoven and Bühlmann's method, with their √p features at each split."""
    numeric, gaps = table.select_dtypes("number").columns, table.isna()
    filled = table.fillna({n: x.mean() if n in numeric else x.mode()[0] for n, x in table.items()})
    for name in [x for x in gaps.sum().sort_values().index if gaps[x].any()] * ROUNDS:
        kind = RandomForestRegressor if name in numeric else RandomForestClassifier
        others, forest = (
            pandas.get_dummies(filled.drop(columns=name)),
            kind(TREES, max_features="sqrt", random_state=0),
        )
        forest.fit(others[~gaps[name]], table[name].dropna())
        filled.loc[gaps[name], name] = forest.predict(others[gaps[name]])
    return filled


def mice_forest(table: pandas.DataFrame, out: Path) -> pandas.DataFrame:
    coded = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    with warnings.catch_warnings(action="ignore"):
        kernel = miceforest.ImputationKernel(coded, mean_match_candidates=0, random_state=0)
        kernel.mice(3)
    return kernel.complete_data()


def ours(table: pandas.DataFrame, out: Path) -> pandas.DataFrame:
    table.to_csv(out / "table.csv", index=False)
    return pandas.read_csv(abpkit.fill(out / "table.csv", overwrite=True))


def compare(path: Path, gaps, methods: list[str], out: Path) -> dict[str, object]:
    truth = pandas.read_csv(path)
    numeric, hidden = (
        truth.select_dtypes("number").columns,
        truth.notna() & gaps(truth, np.random.default_rng(0)),
    )
    row: dict[str, object] = {"Table": path.stem, "Gaps": gaps.__name__}
    for method in methods:
        began = time.perf_counter()
        filled = globals()[method](truth.mask(hidden), out)
        seconds, errors = time.perf_counter() - began, ([], [])
        for name in truth.columns[hidden.any()]:
            right, found = truth[name][hidden[name]], filled[name][hidden[name]]
            if name in numeric:
                errors[0].append(((found - right) ** 2).mean() ** 0.5 / truth[name].std())
            else:
                errors[1].append((found.astype(str) != right).mean())
        row[method] = " / ".join(f"{np.mean(x):.3f}" for x in errors if x) + f", {seconds:.0f} s"
    return row


def wide_table(out: Path, rank: int = 3) -> dict[str, object]:
    """40 rows of 2,000 columns, beside an iterated, truncated SVD that is told the rank."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 2000))
    truth = (truth + 0.3 * rng.normal(size=truth.shape)).round(3)
    hidden = rng.random(truth.shape) < HIDDEN
    table = pandas.DataFrame(truth).add_prefix("x").mask(hidden)
    began = time.perf_counter()
    filled = ours(table, out).to_numpy()
    seconds = time.perf_counter() - began
    low_rank = table.fillna(table.mean()).to_numpy()
    for _ in range(100):
        left, sizes, right = np.linalg.svd(low_rank, full_matrices=False)
        low_rank = np.where(hidden, left[:, :rank] * sizes[:rank] @ right[:rank], truth)
    fills = {"`abp fill`": filled, "SVD": low_rank}
    errors = {name: np.sqrt(np.mean((x - truth)[hidden] ** 2)) for name, x in fills.items()}
    return errors | {"Seconds": f"{seconds:.1f}"}


def covers(seed: int, is_at_random: bool, rows: int = 500, count: int = 12) -> np.ndarray:
    """Whether each pooled 95% interval holds its coefficient of y = 1 + a - b / 2 + noise."""
    rng, right = np.random.default_rng(seed), np.array([1, 1, -0.5])
    a = rng.normal(size=rows)
    b = 0.5 * a + rng.normal(size=rows)
    table = np.column_stack([a, b, 1 + a - b / 2 + rng.normal(size=rows)])
    chance = 0.3 if is_at_random else 1 / (1 + np.exp(1 - a[:, None]))
    table[:, 1:][rng.random((rows, 2)) < chance] = np.nan
    model = abpkit.train(table, model="table", seed=seed).model
    estimates, variances = [], []
    for completion in abpkit.infer(model, table, samples=count, seed=seed).completions:
        inputs = np.column_stack([np.ones(rows), completion[:, :2]])
        estimate, left, *_ = np.linalg.lstsq(inputs, completion[:, 2])
        estimates.append(estimate)
        variances.append(left / (rows - 3) * np.linalg.inv(inputs.T @ inputs).diagonal())
    within, between = np.mean(variances, 0), (1 + 1 / count) * np.var(estimates, 0, ddof=1)
    freedom = (count - 1) * (1 + within / between) ** 2
    return (
        abs(np.mean(estimates, 0) - right) < stats.t.ppf(0.975, freedom) * (within + between) ** 0.5
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="*", help="CSV files")
    parser.add_argument("--methods", nargs="+", default=["ours", "miss_forest", "mice_forest"])
    parser.add_argument("--gaps", nargs="+", default=["at_random", "by_another_column"])
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    print_table(
        compare(x, globals()[gaps], given.methods, given.out)
        for gaps in given.gaps
        for x in given.data
    )
    print_table([wide_table(given.out)])
    for gaps in given.gaps if given.simulations else ():
        covered = [covers(seed, gaps == "at_random") for seed in range(given.simulations)]
        print(f"Covered, {gaps}:", np.mean(covered, 0))
