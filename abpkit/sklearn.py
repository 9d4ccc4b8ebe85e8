"""abpkit as a scikit-learn imputer. It needs `pip install "abpkit[sklearn]"`."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from abpkit import api
from abpkit.api.inferring import fill_with
from abpkit.media.base import is_frame
from abpkit.runtime.errors import AbpError, AbpWarning

__all__ = ["ABPImputer"]


class ABPImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaNs of an array, or the gaps of a DataFrame that may hold words and dates.

    Args:
        types: The types of some columns, such as {"zip": "category"}. The others are inferred.
        latent_dim: The number of latent factors.
        epochs: Passes over the rows. None takes the default budget.
        sample_posterior: Give one plausible completion, for multiple imputation.
        random_state: As everywhere in scikit-learn.

    Attributes:
        model_: The `abpkit.Model` that `fit` trained.

    Examples:
        >>> rows = np.arange(20.0)[:, None] * [1, 2]
        >>> imputer = ABPImputer(random_state=0).fit(rows)
        >>> imputer.transform([[10.0, np.nan]]).round().tolist()
        [[10.0, 20.0]]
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
        if is_frame(X) and np.asarray(X).dtype.kind not in "biuf":
            return validate_data(self, X, reset=reset, skip_check_array=True)
        options = {"ensure_all_finite": "allow-nan", "dtype": [np.float64, np.float32]}
        array = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset, **options)
        return X if is_frame(X) else array

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the observed cells. `y` is not used."""
        X = self._checked(X, reset=True)
        self._seed = int(check_random_state(self.random_state).randint(2**31))
        options: dict[str, Any] = {
            "types": self.types,
            "latent_dim": self.latent_dim,
            "epochs": self.epochs,
        }
        try:
            self.model_ = api.train(X, model="table", seed=self._seed, **options).model
        except AbpError as error:
            raise ValueError(str(error)) from error
        return self

    def transform(self, X: Any) -> Any:
        """X with its gaps filled. It is a DataFrame if X is one with more than plain numbers."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is new to column", AbpWarning)  # Usual in a fold.
            filled = fill_with(self.model_, X, self._seed, self.sample_posterior)
        is_plain = np.asarray(filled).dtype.kind in "biuf"
        return np.asarray(filled) if is_plain else filled

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
