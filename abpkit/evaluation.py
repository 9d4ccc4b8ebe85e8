"""Score a recovery beside a simple baseline. Only here do originals meet results."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit import baselines
from abpkit.measurements import Measurements
from abpkit.model import Model
from abpkit.observation import Sensor
from abpkit.recovery import Recovery

_BEST_PSNR = 200.0  # JSON has no infinity.


@dataclass(frozen=True)
class Evaluation:
    """Mean absolute error, and PSNR in decibels.

    on: what was compared. "hidden values" and "whole signals" are recoveries, scored against
        originals that the model never saw. "observed values" and "measurements" show only how
        well f(Z) fits what it was given.
    mae, psnr: of the result that is written. generator_*: of f(Z) alone.

    Pictures are on [0, 1]. A table's errors are in standard deviations of their column.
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


def score(
    model: Model,
    sensor: Sensor,
    measurements: Measurements,
    originals: Tensor | None,
    recovery: Recovery,
    filled: Tensor,
) -> Evaluation:
    """Compare with the `originals` if there are any, and else with the measurements."""
    estimates = [recovery.signals, recovery.generated, filled]
    if originals is not None and not sensor.direct:
        on, baseline = "whole signals", "Gaussian-process decoding"
        truth, counted = originals, ~originals.isnan()
    elif originals is not None and (hidden := ~measurements.observed & ~originals.isnan()).any():
        on, baseline = "hidden values", baselines.NAMES[model.medium.axes]
        truth, counted = originals, hidden
    else:
        on, baseline = "observed values" if sensor.direct else "measurements", "PCA"
        truth, counted = measurements.values, measurements.observed
        fitted = sensor(recovery.generated)
        estimates = [fitted, fitted, sensor(baselines.pca_reconstruction(model, filled))]
    estimates[2] = model.observation.likelihood.quantise(estimates[2])

    peak, unit = 1.0, torch.ones((), device=truth.device)
    if model.medium.axes == 0 and on != "measurements":
        unit = model.generator.unit
        standard = ((truth - model.generator.centre) / unit)[counted]
        peak = float(standard.max() - standard.min()) or 1.0
    result, generator, simple = (
        _errors(((estimate - truth) / unit).where(counted, 0), int(counted.sum()), peak)
        for estimate in estimates
    )
    return Evaluation(on, len(truth), *result, *generator, baseline, *simple)


def _errors(difference: Tensor, count: int, peak: float) -> tuple[float, float]:
    absolute, square = (float(difference.abs().pow(power).sum()) / count for power in (1, 2))
    return absolute, 10 * math.log10(peak**2 / square) if square else _BEST_PSNR
