"""The scores of a recovery, beside those of the best peer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Evaluation:
    """Mean absolute error, and PSNR in decibels.

    on: what was compared. "hidden values" and "whole signals" are recoveries, scored against
        originals that the model never saw. "held-back values" are observed ones that it was not
        shown. "observed values" and "measurements" show only how well f(Z) fits what it was given.
    mae, psnr: of the result that is written. generator_*: of f(Z) alone.
    beats_baseline: whether the result is better than the baseline on both measures.
    generator_gain: on held-back values, the share of the error that f(Z) takes away from the same
        recovery without it. None where that was not measured.
    generator_failed: training left an f(Z) that fits the data far worse than their mean does.
    of_the_result: whether these scores say anything of the result. A fit does not of a fill.
    baseline_used: the baseline clearly won on held-back values, so the result is its fill.
    log_likelihood: if it was asked for, the mean log p(Y) of an example's observed values, in nats.
    log_likelihood_gap: how much too low that is at most, on data that the model itself simulates.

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

    def __post_init__(self) -> None:
        better = self.mae < self.baseline_mae and self.psnr > self.baseline_psnr
        object.__setattr__(self, "beats_baseline", better)
