"""The rules that are found in tables with a fifth of their cells hidden, checked on the whole ones.

It also counts those found in independent columns, and times the search beside a fill.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import abpkit
from abpkit.api.choosing import formats_for
from abpkit.columns.column import Column
from abpkit.columns.column_types import describe_column
from abpkit.columns.frames import columns_of
from abpkit.columns.rules import Rules, find_rules
from common import print_table

HIDDEN = 0.2
Row = dict[str, object]


def rules_of(frame: pd.DataFrame) -> tuple[Rules, list[Column]]:
    columns = [describe_column(str(name), cells, None) for name, cells in frame.items()]
    return find_rules(columns_of(frame), columns, ())


def count_broken(rules: Rules, columns: list[Column], truth: pd.DataFrame) -> int:
    """How many of the rules some row of the whole table breaks."""

    def values(places: list[int]) -> np.ndarray:
        table = np.column_stack([columns[n].quantities(truth.iloc[:, n]) for n in places])
        return table[~np.isnan(table).any(1)]

    broken = []
    for equation in rules.equations:
        own = values(equation.places)
        own = own[(own > 0).all(1)] if equation.is_product else own
        steps = [max(columns[n].step, 1e-6 * columns[n].high) for n in equation.places]
        broken.append((abs(equation.residuals(own)) > 2 * abs(equation.slopes(own)) @ steps).any())
    for group in rules.groups:
        broken.append(not np.isin(values(group.places).sum(1), [1, int(group.is_whole)]).all())
    for lookup in rules.lookups:
        key, *others = truth.columns[lookup.places]
        broken.append(truth.groupby(key)[others].nunique().max().max() > 1)
    for order in rules.orders:
        broken.append((np.diff(values(order.places)) < order.margin - 1e-9).any())
    return sum(broken)


def real_tables(paths: list[Path], n_seeds: int) -> Iterator[Row]:
    for path in paths:
        truth = formats_for({"missing": -9999}).read_frame(path).values.replace(-9999, np.nan)
        n_broken = 0
        for seed in range(n_seeds):
            hidden = np.random.default_rng(seed).random(truth.shape) < HIDDEN
            rules, columns = rules_of(truth.mask(hidden))
            n_broken += count_broken(rules, columns, truth)
        found = "; ".join(rules.spelled(columns)) or "none"
        yield {"Table": path.stem, "Rules, with the last seed": found, "False ones": n_broken}


def independent(n_rows: int, n_columns: int, rng: np.random.Generator) -> pd.DataFrame:
    makers = [
        lambda: rng.normal(rng.normal(0, 3), rng.lognormal(), n_rows).round(rng.integers(3)),
        lambda: rng.lognormal(rng.normal(), 1, n_rows).round(2),
        lambda: rng.poisson(rng.lognormal(0, 1.5), n_rows),
        lambda: (rng.random(n_rows) < rng.uniform(0.03, 0.6)).astype(int),
        lambda: rng.choice(list("abcdefgh")[: rng.integers(2, 9)], n_rows),
    ]
    frame = pd.DataFrame({f"c{n}": makers[rng.integers(5)]() for n in range(n_columns)})
    return frame.mask(rng.random(frame.shape) < rng.uniform(0, HIDDEN))


def independent_tables(n_tables: int) -> Iterator[Row]:
    for n_rows in (20, 50, 200, 2000):
        rngs = [np.random.default_rng([n_rows, seed]) for seed in range(n_tables)]
        found = [rules_of(independent(n_rows, rng.integers(4, 30), rng))[0].every for rng in rngs]
        yield {"Rows": n_rows, "Tables": n_tables, "Rules found": sum(map(len, found))}


def timings() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    abpkit.fill(independent(50, 5, rng))  # So that no run pays for the imports.
    for n_rows, n_columns in ((2000, 20), (500, 200), (2000, 200)):
        values = rng.normal(size=(n_rows, 5)) @ rng.normal(size=(5, n_columns))
        frame = pd.DataFrame(50 + values + rng.normal(size=values.shape)).round(2)
        frame[3] = frame[[0, 1, 2]].sum(axis=1)
        frame = frame.mask(rng.random(frame.shape) < 0.1)
        seconds = []
        for rules in (True, False):
            began = time.perf_counter()
            abpkit.fill(frame, model="table", rules=rules)
            seconds.append(time.perf_counter() - began)
        yield {"Table": f"{n_rows} × {n_columns}", "With rules over without": np.divide(*seconds)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="*", help="tables")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", default=["independent", "timings"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    print_table(real_tables(arguments.data, arguments.seeds))
    if "independent" in arguments.only:
        print_table(independent_tables(50))
    if "timings" in arguments.only:
        print_table(timings())
