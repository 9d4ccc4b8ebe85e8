"""abpkit as a scikit-learn imputer. It needs `pip install "abpkit[sklearn]"`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from abpkit.api.inferring import fill_with
from abpkit.api.surveying import inspect
from abpkit.api.training import train
from abpkit.columns.column import KEPT
from abpkit.columns.column_types import describe_column
from abpkit.columns.frames import with_fills
from abpkit.media.polars_frames import is_polars, to_pandas, with_gaps_from
from abpkit.media.sources import is_frame
from abpkit.runtime.errors import AbpError, AbpWarning, quietly

__all__ = ["ABPImputer"]

NO_WORD = "missing_value"  # As scikit-learn's own imputer has it.


class ABPImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaNs of an array, or the gaps of a DataFrame that may hold words and dates.

    No gap is left. A column that was empty in `fit` is filled with 0, with a warning, and one of
    names or free text with "missing_value". A box that is not ticked and a question that does not
    apply get 0, False or "missing_value".

    Args:
        types: The types of some columns, such as {"zip": "category"}. The others are inferred.
        latent_dim: The number of latent factors.
        epochs: Passes over the rows. None takes the default budget.
        sample_posterior: Give a new plausible completion at each call, for multiple imputation.
        random_state: As everywhere in scikit-learn.

    Attributes:
        model_: The `abpkit.Model` that `fit` trained.

    Examples:
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> imputer = ABPImputer(random_state=0).fit(rows)
        >>> imputer.transform([[20.0, np.nan]]).round().tolist()
        [[20.0, 30.0]]
    """

    def __init__(
        self,
        *,
        types: dict[str, str] | None = None,
        latent_dim: int | None = None,
        epochs: int | None = None,
        sample_posterior: bool = False,
        random_state: Any = None,
    ) -> None:
        self.types = types
        self.latent_dim = latent_dim
        self.epochs = epochs
        self.sample_posterior = sample_posterior
        self.random_state = random_state

    def _checked(self, X: Any, reset: bool) -> Any:
        X = to_pandas(X) if is_polars(X) else X
        if is_frame(X) and np.asarray(X).dtype.kind not in "biuf":
            if np.isinf(X.select_dtypes("floating").to_numpy(float, na_value=np.nan)).any():
                raise ValueError("Input X contains infinity. Make it NaN.")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        options = {"ensure_all_finite": "allow-nan", "dtype": [np.float64, np.float32]}
        array = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset, **options)
        return X if is_frame(X) else array

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the observed cells. `y` is not used."""
        X = self._checked(X, reset=True)
        frame = X if is_frame(X) else pandas.DataFrame(X, columns=range(1, X.shape[1] + 1))
        self._seed = int(check_random_state(self.random_state).randint(2**31))
        self._n_draws = 0
        types = _numeric_identifiers(frame) | (self.types or {})
        with _as_value_errors():
            run = train(
                X,
                model="table",
                types=types,
                latent_dim=self.latent_dim,
                epochs=self.epochs,
                seed=self._seed,
            )
        self.model_ = run.model
        with quietly():  # Training has said the same.
            plans = inspect(frame, model="table", types=types)["columns"]
        self._constants = [
            _nothing(cells) if plan["inapplicable"] else _constant(name, cells)
            for (name, cells), plan in zip(frame.items(), plans, strict=True)
        ]
        return self

    def transform(self, X: Any) -> Any:
        """X with its gaps filled.

        It is a polars frame if X is one, and a DataFrame if X is one with more than plain numbers.
        """
        check_is_fitted(self)
        checked = self._checked(X, reset=False)
        seed = self._seed + self._n_draws
        if self.sample_posterior:
            self._n_draws += 1
        with warnings.catch_warnings(), _as_value_errors():
            warnings.filterwarnings("ignore", ".* is new to column", AbpWarning)  # Usual in a fold.
            filled = pandas.DataFrame(fill_with(self.model_, checked, seed, self.sample_posterior))
        for place, constant in enumerate(self._constants):
            gaps = filled.iloc[:, place].isna().to_numpy()
            if gaps.any():
                fills = np.full(gaps.sum(), constant, object)
                filled.isetitem(place, with_fills(filled.iloc[:, place], gaps, fills))
        if is_polars(X):
            return with_gaps_from(X, filled)
        return np.array(filled) if np.asarray(filled).dtype.kind in "biuf" else filled

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = self.sample_posterior
        return tags


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except AbpError as error:
        raise ValueError(str(error)) from error


def _numeric_identifiers(frame: Any) -> dict[str, str]:
    """Among a model's inputs, numbers that count up, as years do, are numbers like any other."""
    numbers = frame.select_dtypes("number").dropna(axis=1, how="all")
    with warnings.catch_warnings(action="ignore"):  # Training says the same.
        columns = [describe_column(str(name), cells, None) for name, cells in numbers.items()]
    return {column.name: "real" for column in columns if column.kind in KEPT}


def _nothing(cells: Any) -> Any:
    """What stands for a blank that means no, or that the column does not apply."""
    first = cells.dropna().iloc[0]
    if isinstance(first, bool | np.bool_):
        return False
    return 0 if cells.dtype.kind in "iuf" else _constant(cells.name, cells)


def _constant(name: object, cells: Any) -> Any:
    """What fills a gap in a column that the model leaves alone."""
    present = cells.dropna()
    if present.empty:
        warnings.warn(f"Column '{name}' has no values, so its fills are constant.", AbpWarning, 1)
    if cells.dtype.kind in "iuf":
        return 0 if present.empty else present.median()
    is_text = present.empty or isinstance(present.iloc[0], str)
    return (
        (NO_WORD if cells.dtype.kind != "M" else pandas.Timestamp(0))
        if is_text
        else present.iloc[0]
    )
