"""What a careful user would build for a log: LightGBM corrects linear interpolation."""

import lightgbm
import numpy as np
import pandas as pd
from numpy.typing import NDArray

LAGS = (1, 2, 3, 24, 48)
RELATED_COLUMNS = 8
TREES = 250
PRACTICE_CUTS = 3
KINDS_OF_GAP = ("single cells", "runs", "outages")


def cut_gaps(observed: NDArray, rng: np.random.Generator) -> NDArray:
    """[steps, columns]: 1 at 5% of cells, 2 in runs over 10%, and 3 in outages over 2%."""
    n_steps, n_columns = observed.shape
    kinds = np.where(rng.random(observed.shape) < 0.05, 1, 0)
    for column in range(n_columns):
        while (kinds[:, column] == 2).mean() < 0.10:
            start = rng.integers(n_steps)
            kinds[start : start + rng.integers(6, 73), column] = 2
    while (kinds[:, 0] == 3).mean() < 0.02:
        start = rng.integers(n_steps)
        kinds[start : start + rng.integers(3, 25)] = 3
    return kinds * observed


def straight_line(values: NDArray) -> NDArray:
    return pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()


def _features(values: NDArray, column: int, related: NDArray, clock: NDArray) -> NDArray:
    own = pd.Series(values[:, column])
    steps = pd.Series(np.arange(len(own)), dtype=float)
    seen_at = steps.where(own.notna())
    line = straight_line(values[:, [column]])[:, 0]
    features = [line, own.ffill() - line, own.bfill() - line]
    features += [steps - seen_at.ffill(), seen_at.bfill() - steps]
    features += [own.shift(sign * lag) - line for lag in LAGS for sign in (1, -1)]
    others = values[:, related]
    # How far each related column is from its own straight line across the same gap.
    bends = others - straight_line(np.where(own.isna().to_numpy()[:, None], np.nan, others))
    return np.column_stack([*features, others, bends, clock])


def boosted_trees(values: NDArray, times: pd.DatetimeIndex) -> NDArray:
    """values: [steps, columns], with NaN in the gaps."""
    rng = np.random.default_rng(1)
    observed = ~np.isnan(values)
    clock = np.column_stack([times.hour + times.minute / 60, times.day_of_week, times.day_of_year])
    cuts = [cut_gaps(observed, rng) > 0 for _ in range(PRACTICE_CUTS)]
    closeness = pd.DataFrame(values).corr().abs().fillna(0).to_numpy()
    filled = values.copy()
    for column in range(values.shape[1]):
        ranked = np.argsort(-closeness[column])
        related = ranked[ranked != column][:RELATED_COLUMNS]
        inputs = np.concatenate(
            [
                _features(np.where(cut, np.nan, values), column, related, clock)[cut[:, column]]
                for cut in cuts
            ]
        )
        truth = np.concatenate([values[cut[:, column], column] for cut in cuts])
        trees = lightgbm.LGBMRegressor(n_estimators=TREES, learning_rate=0.05, verbose=-1)
        trees.fit(inputs, truth - inputs[:, 0])
        gaps = ~observed[:, column]
        asked = _features(values, column, related, clock)[gaps]
        filled[gaps, column] = asked[:, 0] + trees.predict(asked)
    return filled
