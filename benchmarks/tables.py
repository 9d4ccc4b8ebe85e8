"""`linear` beside Rubin-Thayer EM, and `vector` beside scikit-learn's imputers."""

import numpy as np
from scipy.stats import multivariate_normal
from sklearn import datasets, impute
from sklearn.experimental import enable_iterative_imputer  # noqa: F401

import abpkit
from common import options, print_table

TABLES = {
    "digits": datasets.load_digits,
    "breast cancer": datasets.load_breast_cancer,
    "wine": datasets.load_wine,
    "diabetes": datasets.load_diabetes,
}
FACTORS, MISSING = 5, 0.3


def standardised(table: np.ndarray) -> np.ndarray:
    varied = table[:, table.std(0) > 0]
    return (varied - varied.mean(0)) / varied.std(0)


def rubin_thayer(table: np.ndarray, factors: int) -> np.ndarray:
    """The covariance that EM for factor analysis converges to."""
    sample = table.T @ table / len(table)
    variances, axes = np.linalg.eigh(sample)
    loadings, noise = (axes * variances**0.5)[:, -factors:], np.diag(sample) / 2
    for _ in range(20_000):
        regression = np.linalg.solve(loadings @ loadings.T + np.diag(noise), loadings).T
        moment = np.eye(factors) - regression @ loadings + regression @ sample @ regression.T
        loadings = sample @ regression.T @ np.linalg.inv(moment)
        noise = np.diag(sample - loadings @ regression @ sample)
    return loadings @ loadings.T + np.diag(noise)


def likelihoods(name: str, minutes: float | None) -> dict[str, object]:
    table = standardised(TABLES[name]().data)
    model = abpkit.train(table, model="linear", latent_dim=FACTORS, minutes=minutes).model
    # The model's own samples give its mean and covariance, through the public API alone.
    rows = abpkit.synthesize(model, count=1_000_000).values.astype(float)
    ours = multivariate_normal(rows.mean(0), np.cov(rows.T)).logpdf(table).mean()
    best = multivariate_normal(cov=rubin_thayer(table, FACTORS)).logpdf(table).mean()
    return {"Table": name, "linear": ours, "EM": best, "Gap": f"{(best - ours) / abs(best):.2%}"}


def imputation(name: str, minutes: float | None) -> dict[str, object]:
    table = TABLES[name]().data
    hidden = np.random.default_rng(0).random(table.shape) < MISSING
    damaged, spread = np.where(hidden, np.nan, table), table.std(0) + (table.std(0) == 0)
    # The imputers run on raw and on standardised columns, and keep whichever scores better.
    scales = [np.ones_like(spread), np.nanstd(damaged, 0) + (np.nanstd(damaged, 0) == 0)]
    imputers = {"KNN": impute.KNNImputer(), "Iterative": impute.IterativeImputer(random_state=0)}
    fills = {
        "vector": [
            abpkit.train(damaged, model="vector", obs="masked:nan", minutes=minutes).recovered
        ]
    } | {key: [way.fit_transform(damaged / s) * s for s in scales] for key, way in imputers.items()}
    row: dict[str, object] = {"Table": name}
    for method, candidates in fills.items():
        errors = [((fill - table) / spread)[hidden] for fill in candidates]
        absolute, square = (min(np.mean(np.abs(e) ** power) for e in errors) for power in (1, 2))
        row[method] = f"{absolute:.3f} / {square**0.5:.3f}"
    return row


if __name__ == "__main__":
    given = options(__doc__)
    print(f"Mean log-likelihood of a row, with {FACTORS} factors:\n")
    print_table(likelihoods(name, given.minutes) for name in TABLES)
    print("\nMean absolute / root mean square error, in column standard deviations:\n")
    print_table(imputation(name, given.minutes) for name in TABLES)
