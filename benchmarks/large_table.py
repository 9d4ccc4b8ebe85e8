"""`abp fill` on a made-up CSV file of a million rows, beside one of 100,000."""

from pathlib import Path

import numpy as np
import pandas

from common import options, print_table, timed_fill

PART, PARTS = 10_000, (10, 100)


def rows(part: int) -> tuple[pandas.DataFrame, np.ndarray]:
    """Twenty columns from four factors: reals, skewed ones, counts and words. And their gaps."""
    rng, loadings = np.random.default_rng([1, part]), np.random.default_rng(0).normal(size=(4, 20))
    causes = (rng.normal(size=(PART, 4)) @ loadings + rng.normal(size=(PART, 20))).T
    columns = [*causes[:10].round(2), *np.exp(causes[10:13] / 3).round(3)]
    columns += [*rng.poisson(np.exp(causes[13:16] / 4))]
    columns += [*np.array(["ash", "elm", "fir", "oak"])[np.digitize(causes[16:], [-1, 0, 1])]]
    table = pandas.DataFrame({f"x{index}": column for index, column in enumerate(columns)})
    return table.convert_dtypes(), rng.random(table.shape) < 0.2


def measure(parts: int, out: Path) -> dict[str, object]:
    out.mkdir(parents=True, exist_ok=True)
    with (source := out / f"rows-{parts}.csv").open("w") as file:
        for part in range(parts):
            table, gaps = rows(part)
            table.mask(gaps).to_csv(file, header=part == 0, index=False)
    cost = timed_fill(source)
    filled = pandas.read_csv(source.with_stem(f"{source.stem}-filled"), usecols=range(10))[-PART:]
    truth = table.iloc[:, :10].to_numpy(float)
    errors = ((filled.to_numpy() - truth) / truth.std(0))[gaps[:, :10]]
    return {"Rows": f"{parts * PART:,}", **cost, "RMSE": np.sqrt(np.square(errors).mean())}


if __name__ == "__main__":
    print_table(measure(parts, options(__doc__).out) for parts in PARTS)
