"""What the public functions return."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.api.trained import Model
from abpkit.media.base import Restored
from abpkit.runtime.arrays import Array
from abpkit.validation.evaluation import Evaluation


@dataclass(frozen=True, repr=False)
class Result:
    """What `train` or `infer` made of DATA.

    names, latents: one for each example. paths: the files and folders written.
    scores: one for each example, and higher for more unusual ones. It is -log p(Y, Z) for each
        value, so compare only scores from one model and one kind of observation. It finds odd
        examples, but rates a blurred or a flat one as usual.
    condition: each example's known factors, if the model has any. Missing labels are inferred.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> run.names[:2], run.recovered.shape, run.scores.shape
        (['00', '01'], (20, 2), (20,))
    """

    model: Model
    names: list[str]
    latents: Array
    evaluation: Evaluation
    paths: list[Path]
    _restore: Callable[[], Restored]
    _completions: Sequence[Callable[[], Restored]] = ()
    _spread: Callable[[], Restored] | None = None
    scores: Array = field(default_factory=lambda: np.empty(0))
    _page: Callable[[], str] | None = field(default=None, kw_only=True)
    condition: Array | None = field(default=None, kw_only=True)
    _latent_draws: Callable[[], Array | None] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self._restore, np.ndarray):  # In 0.4.0, `scores` came sixth.
            given = self._restore, self._completions, self._spread or (), self.scores
            scores, restore, completions, spread = given
            vars(self).update(scores=scores, _restore=restore, _completions=completions)
            vars(self).update(_spread=spread if callable(spread) else None)

    def __repr__(self) -> str:
        scores = self.evaluation
        verdict = (
            f"error {scores.mae:.4g} on {scores.on}; {scores.baseline} {scores.baseline_mae:.4g}"
        )
        return f"<Result of {len(self.names):,} examples: {verdict}>"

    def _repr_html_(self) -> str | None:
        """In a notebook, its report. A frame keeps the page's style from the notebook's."""
        if self._page is None:
            return None
        style = "width: 100%; height: 80vh; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self._page())}"></iframe>'

    @cached_property
    def recovered(self) -> Restored:
        """DATA with its gaps filled, or f(Z) if it had none.

        Pictures and frames are [count, height, width, channels] on [0, 1], or a list if their
        sizes differ. A sound is [samples, channels], and a table its columns of numbers. A
        DataFrame that has any others comes back as one.
        """
        return self._restore()

    @cached_property
    def completions(self) -> list[Restored]:
        """From `infer` with `samples`: so many plausible versions of `recovered`."""
        return [restore() for restore in self._completions]

    @cached_property
    def latent_draws(self) -> Array | None:
        """From a network's `infer` with `samples`: so many draws of Z, as [samples, examples, ...].

        They are from the posterior itself, by Hamiltonian Monte Carlo at a temperature of 1. On
        whole data, `completions` are their f(Z).
        """
        return self._latent_draws() if self._latent_draws else None

    @cached_property
    def spread(self) -> Restored | None:
        """Their standard deviation about `recovered`, and shaped like it. A grid always has one."""
        return self._spread() if self._spread else None


@dataclass(frozen=True, repr=False)
class Samples:
    """What `synthesize` made.

    values: [count, height, width, channels] on [0, 1] for pictures, [count, frames, height,
        width, channels] for videos, [count, samples, channels] for sounds, and [count, columns]
        for tables. paths: the files written.
    table: for `--model table`, all columns as a DataFrame.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> samples = abpkit.synthesize(run.model, count=3, out="rows.csv")
        >>> len(samples.table), samples.paths[0].name
        (3, 'rows.csv')
    """

    values: Array
    paths: list[Path]
    table: Any = None

    def __repr__(self) -> str:
        return f"<Samples of shape {self.values.shape}, in {len(self.paths):,} files>"
