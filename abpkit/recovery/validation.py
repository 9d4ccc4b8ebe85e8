"""Fit to held-back values what must vary with the data: how to combine, and how sure to be."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.recovery.interpolation.decoding import NUGGET
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import Interpolator
from abpkit.recovery.recoverer import Recoverer, Recovery

TRUSTS = (1.0, 0.8, 0.6, 0.3, 0.0)
SHRINKAGES = (0.0, 0.25, 0.5, 0.75)
COVERAGE, ITS_HALF_WIDTH = 0.9, 1.645
FEWEST_VALUES = 100  # A choice made on fewer would be mostly chance.
_DETERMINED = 0.1  # With so little spread, a held-back value only repeats a known one.


@dataclass
class Calibration:
    """What validation chose."""

    trust: float = 1.0  # A recovery starts this far from the linear model towards f(Z).
    length: float = 6.0  # Over how many positions the residual stays alike.
    nugget: float = NUGGET  # The noise in indirect measurements, as a share of their variance.
    shrinkage: float = 0.0  # Then it moves this far towards the mean, if both have overfitted.
    spread: float = 1.5  # Scales how far completions stray from a recovery.
    tv_strength: float = 0.2  # The strength of a baseline's total variation.


@dataclass
class KrigedResidual:
    """f(Z), as far as it is trusted over a `linear` guess, plus the interpolated residual."""

    problem: Problem
    linear: Callable[[Measurements], Tensor]
    mean: Tensor
    calibration: Calibration
    _interpolators: dict[tuple[float, float], Interpolator] = field(default_factory=dict)

    def __call__(self, known: Measurements, generated: Tensor) -> Tensor:
        chosen = self.calibration
        if (key := (chosen.length, chosen.nugget)) not in self._interpolators:
            self._interpolators = {
                key: self.problem.interpolator(chosen.length, True, chosen.nugget)
            }
        around = self.linear(known).lerp(generated, chosen.trust)
        return self._interpolators[key](known, around.lerp(self.mean, chosen.shrinkage))


@dataclass(frozen=True)
class Validation:
    """known: what training saw of some examples. held: what it did not."""

    recoverer: Recoverer
    calibration: Calibration
    known: Measurements
    held: Measurements

    @property
    def problem(self) -> Problem:
        return self.recoverer.inference.problem

    @property
    def has_enough(self) -> bool:
        return bool(self.problem.store.shard.group.sum(self.held.observed.sum()) >= FEWEST_VALUES)

    def at_held(self, measured: Tensor) -> Tensor:
        return (measured / self.problem.measured_unit)[self.held.observed]

    def errors(self, signals: Tensor) -> Tensor:
        measured = self.problem.observation.sense(signals, self.held)
        return self.at_held(self.problem.difference(measured, self.held.values))

    def loss(self, signals: Tensor) -> float:
        errors, group = self.errors(signals), self.problem.store.shard.group
        sums = group.sum(torch.stack([errors.abs().sum(), errors.square().sum()]))
        return float(sums[0] * sums[1].sqrt())

    def descend(self, name: str, options: Iterable[float], loss: Callable[[], float]) -> None:
        """Keep the last of some ordered options that is no worse than the one before it."""
        best, least = getattr(self.calibration, name), torch.inf
        for option in options if self.has_enough else ():
            setattr(self.calibration, name, option)
            if (found := loss()) > least:
                break
            best, least = option, found
        setattr(self.calibration, name, best)

    def choose(self, trained: Tensor, **choices: Iterable[float]) -> tuple[Recovery, Recovery]:
        """Set each in turn. Returns the recovery, and the same with no trust in f(Z)."""
        latents, generated = self.recoverer.infer(self.known, trained)
        calibration, tried = self.calibration, dict[tuple[float, ...], Recovery]()

        def attempt() -> Recovery:
            if (key := tuple(vars(calibration).values())) not in tried:
                tried[key] = self.recoverer.finish(self.known, latents, generated)
            return tried[key]

        for name, options in choices.items():
            self.descend(name, options, lambda: self.loss(attempt().signals))
        chosen, trust, calibration.trust = attempt(), calibration.trust, 0.0
        without, calibration.trust = attempt(), trust
        return chosen, without

    def gain(self, recovery: Recovery, *others: Tensor) -> float:
        """The share of the mean absolute error that it takes off the best of some other signals."""
        errors = torch.stack([self.errors(x).abs().sum() for x in (recovery.signals, *others)])
        errors = self.problem.store.shard.group.sum(errors)
        return float(1 - errors[0] / errors[1:].min()) if errors[1:].min() else 0.0

    def choose_spread(self, recovery: Recovery, deviations: Iterable[Tensor]) -> None:
        """Scale some deviations from the recovery so that their intervals cover as they should."""
        sense, centre = self.problem.observation.sense, recovery.signals
        measured = (sense(centre + deviation, self.held) for deviation in deviations)
        spread = self.at_held(spread_of(measured, sense(centre, self.held)))
        # What is left of the known values is noise, which is no part of a signal's spread.
        left = (sense(centre, self.known) - self.known.values) / self.problem.measured_unit
        noise = ITS_HALF_WIDTH**2 * left[self.known.observed].square().mean()
        ratios = (self.errors(centre).square() - noise).clamp(min=0).sqrt() / spread.clamp(min=1e-9)
        ratios = ratios[spread >= _DETERMINED * spread.mean()]
        ratios = torch.cat(self.problem.store.shard.group.all_gather(ratios.cpu()))
        self.calibration.spread = float(interval_scale(ratios))


def interval_scale(ratios: Tensor) -> Tensor:
    """By how much to scale spreads so that 90% intervals cover errors of so many times them."""
    return ratios.sort().values[int(COVERAGE * len(ratios))] / ITS_HALF_WIDTH


def spread_of(
    completions: Iterable[Tensor],
    centre: Tensor,
    difference: Callable[[Tensor, Tensor], Tensor] = torch.sub,
) -> Tensor:
    """The root mean square distance of some completions from the recovery."""
    total, count = torch.zeros_like(centre), 0
    for completion in completions:
        total, count = total + difference(completion, centre).square(), count + 1
    return (total / count).sqrt()
