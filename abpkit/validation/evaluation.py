"""The scores of a recovery, beside those of the best peer."""

from dataclasses import asdict, dataclass, replace
from typing import Any

WORST_LEAD = -99.0  # A peer may have no error at all, and JSON has no infinity.


@dataclass(frozen=True)
class ColumnScores:
    """The evidence for one column of a table, or for one variable of maps, in its own `unit`.

    Attributes:
        gaps: How many of its values were filled.
        withheld: How many of its observed values were held back, and filled as a test.
        tested: Whether those were enough, and lay in gaps like the real ones.
        mae: The result's mean absolute error on them. For words, it is the share that were wrong.
        baseline: The peer that did best on this column, whose error is `baseline_mae`.
        coverage: The share of them within their 90% intervals, if there are enough to tell.
        baseline_used: That peer clearly won, so this column has its fill.

    Examples:
        >>> ColumnScores("height", "cm", gaps=3).tested
        False
    """

    name: str
    unit: str = ""
    gaps: int = 0
    withheld: int = 0
    tested: bool = False
    mae: float | None = None
    baseline: str | None = None
    baseline_mae: float | None = None
    coverage: float | None = None
    baseline_used: bool = False


@dataclass(frozen=True)
class Evaluation:
    """Mean absolute error, and PSNR in decibels.

    on: what was compared. "hidden values" and "whole signals" are recoveries, scored against
        originals that the model never saw. "held-back values" are observed ones that it was not
        shown. "observed values" and "measurements" show only how well f(Z) fits what it was given.
    mae, psnr: of the result that is written. generator_*: of f(Z) alone.
    lead_low, lead_high: a 95% interval for the lead, which is 1 - mae / baseline_mae.
    beats_baseline: whether the result is better on both measures, with all that interval above 0.
    generator_gain: on held-back values, the share of the error that f(Z) takes away from the same
        recovery without it. None where that was not measured.
    generator_failed: training left an f(Z) that fits the data far worse than their mean does.
    of_the_result: whether these scores say anything of the result. A fit does not of a fill.
    baseline_used: the baseline clearly won on held-back values, so the result is its fill.
    log_likelihood: if it was asked for, the mean log p(Y) of an example's observed values, in nats.
    log_likelihood_gap: how much too low that is at most, on data that the model itself simulates.
    columns: the evidence for each column or variable that has gaps. `pandas.DataFrame` takes it.
    detail, baseline_detail: for a draw, its mean gradient and the baseline's, over the truth's.

    Pictures are on [0, 1]. One channel of measurements, or one variable of maps, is in its own
    units. A table's errors, and those of several variables, are in standard deviations. A PSNR's
    peak is 1 for pictures, and otherwise the range of the data.

    Examples:
        >>> scores = Evaluation("hidden values", 9, 0.1, 20.0, 0.2, 14.0, "PCA", 0.3, 10.0)
        >>> scores.beats_baseline
        True
    """

    on: str
    examples: int
    mae: float
    psnr: float
    generator_mae: float
    generator_psnr: float
    baseline: str
    baseline_mae: float
    baseline_psnr: float
    beats_baseline: bool = False
    generator_gain: float | None = None
    generator_failed: bool = False
    of_the_result: bool = True
    baseline_used: bool = False
    log_likelihood: float | None = None
    log_likelihood_gap: float | None = None
    lead_low: float | None = None
    lead_high: float | None = None
    columns: tuple[ColumnScores, ...] = ()
    detail: float | None = None
    baseline_detail: float | None = None

    def __post_init__(self) -> None:
        is_better = self.mae < self.baseline_mae and self.psnr > self.baseline_psnr
        is_beyond_chance = self.lead_low is None or self.lead_low > 0
        object.__setattr__(self, "beats_baseline", is_better and is_beyond_chance)
        # So that `Evaluation(**stored)` undoes `asdict`.
        columns = (ColumnScores(**x) if isinstance(x, dict) else x for x in self.columns)
        object.__setattr__(self, "columns", tuple(columns))

    def as_json(self) -> dict[str, Any]:
        """Its fields, as JSON holds them."""
        columns = [dict(vars(column)) for column in self.columns]
        return asdict(replace(self, columns=())) | {"columns": columns}
