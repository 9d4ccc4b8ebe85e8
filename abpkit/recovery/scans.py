"""Recover pictures from an instrument's measurements, or from noise, by both levels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.recovery.holdout import Holdout, spaced
from abpkit.recovery.interpolation.gaps import push_pull
from abpkit.recovery.local.fitting import DataFit
from abpkit.recovery.local.level import FIRST_NOISE, LAST_NOISE, STIFFNESS, LocalLevel
from abpkit.recovery.local.mixture import PatchMixture
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Recovery, Tick
from abpkit.recovery.summary import Summary
from abpkit.recovery.uncertainty import Completer
from abpkit.recovery.validation import Calibration, Validation
from abpkit.runtime.seeds import stream

JUDGED_PIXELS, HELD_SHARE = 2**17, 0.08
LEAST_NOISE = 0.02  # Of the mean variance. Even where no photon is expected, some may come.
USUAL_NOISE = 0.07**2  # Until validation says otherwise, as a share of the pictures' variance.


class ScanSummary(Summary):
    def __init__(self) -> None:
        super().__init__()
        self.local = PatchMixture()


@dataclass
class Scanning(Problem):
    """calibration: the run's own. lowest: a picture's least value."""

    calibration: Calibration = field(default_factory=Calibration)
    lowest: float = -math.inf

    against_data = "measurements"

    @property
    def baseline(self) -> str:
        return "total variation"

    @property
    def unit(self) -> float:
        return float(self.generator.unit.mean())

    @cached_property
    def _least_variance(self) -> Tensor | None:
        some = self.store[:: -(-len(self.store) // 16)]
        variance = self.observation.likelihood.variance(some.values)
        return None if variance is None else LEAST_NOISE * variance[some.observed].mean() + 1e-30

    @property
    def knows_noise(self) -> bool:
        return self._least_variance is not None

    def variance(self, pictures: Tensor) -> Tensor:
        """That of directly observed pictures, on the scale on which they have unit variance."""
        variance = self.observation.likelihood.variance(self.unit * pictures)
        assert variance is not None and self._least_variance is not None
        return variance.maximum(self._least_variance) / self.unit**2

    def fit(self, known: Measurements) -> DataFit:
        observation, unit = self.observation, self.unit
        gain = float(observation.sensor.measurement_gain) * unit
        smooth = known.values  # A count is a poor guess at its own mean.
        if smooth.ndim == 4:
            box = (7, 7) if observation.sensor.direct else (1, 3)
            sums, counts = (
                functional.avg_pool2d(x, box, 1, (box[0] // 2, box[1] // 2))
                for x in (smooth, known.observed.float())
            )
            smooth = sums / counts.clamp(min=1e-3)
        if (variance := observation.likelihood.variance(smooth)) is None:
            variance = smooth.new_full((), self.calibration.nugget * gain**2)
        else:
            variance = variance.clamp(min=5 * float(self._least_variance or 0))
        # Far less noise than the prior's own errors would only slow the solvers.
        variance = variance.clamp(min=USUAL_NOISE / 50 * gain**2)
        noise, weights = float(variance.mean().sqrt()) / gain, known.observed / variance

        def sense(pictures: Tensor, like: Measurements) -> Tensor:
            return observation.sense(unit * pictures, like)

        return DataFit(
            sense, known, weights, self.generator.shape, noise, self.lowest / unit, self.visible
        )

    @cached_property
    def visible(self) -> Tensor:
        """The pixels that the sensor can see at all. The others are zero."""
        like, blank = (
            self.store[:1],
            torch.zeros(1, *self.generator.shape, device=self.store.device),
        )
        if like.acquisition is not None and like.acquisition.ndim > 2:  # It may differ by example.
            return torch.ones_like(blank)
        weights = torch.rand(like.values.shape, generator=stream(0, "visible")).to(blank.device)
        with torch.enable_grad():
            measured = self.observation.sense(blank.requires_grad_(), like)
        return (torch.autograd.grad(measured, blank, weights)[0] != 0).float()

    def plain(self, known: Measurements) -> Tensor:
        if self.observation.sensor.direct:
            return known.values if known.mask is None else push_pull(known.values, known.mask)
        return self.unit * self.fit(known).plain()

    def simple_fill(self, known: Measurements) -> Tensor:
        start, strength = self.plain(known) / self.unit, self.calibration.tv_strength
        return self.unit * self.fit(known).total_variation(start, strength)

    def evidence(self, guesses: Tensor) -> Measurements:
        return Measurements(guesses)

    def unseen(self, known: Measurements) -> Tensor | bool:
        """Under real noise, the originals can judge only what the result has not seen."""
        has_real_noise = (
            self.observation.sensor.direct and not self.observation.likelihood.simulates
        )
        return ~known.observed if has_real_noise else self.visible.bool()

    def as_signals(self, known: Measurements) -> dict[str, Tensor]:
        direct = self.observation.sensor.direct
        plain = super().as_signals(known) if direct else {"plain reconstruction": self.plain(known)}
        return plain | {self.baseline: self.simple_fill(known)}

    def kept(self) -> None:
        return None

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        """Pixels; or whole views or lines, since one reading is easily told from its neighbours."""
        count = max(1, JUDGED_PIXELS // math.prod(self.generator.shape[1:]))
        seen = self.store.on_host(rows := spaced(len(self.store), count)).observed
        lines = seen
        if not self.observation.sensor.direct and seen.ndim > 3:
            for axis in [-1] if seen.all() else range(1, seen.ndim):
                lines = (
                    lines.narrow(axis, 0, 1) if lines.all(axis).equal(lines.any(axis)) else lines
                )
        # What every example has, such as the middle of k-space, is unlike what any lacks.
        offered = lines & ~lines.all(0)
        offered = (offered if offered.any() else lines).flatten(1)
        turns = torch.rand(offered.shape, generator=rng).where(offered, 2).argsort().argsort()
        hidden = offered & (turns < HELD_SHARE * offered.sum(1, keepdim=True))
        hidden = hidden.view(lines.shape) & seen
        return Holdout(rows, hidden, False) if hidden.any() and (seen & ~hidden).any() else None


@dataclass
class TwoLevels:
    """The local level, blended with f(Z) as far as that is trusted."""

    problem: Scanning
    level: LocalLevel
    seed: int
    _last: tuple[Measurements, float, Tensor] | None = None  # Validation asks for it again.

    def _standard(self, known: Measurements) -> Measurements:
        return replace(known, values=known.values / self.problem.unit)

    def learn(self, known: Measurements, tick: Tick) -> None:
        problem = self.problem
        if problem.observation.sensor.direct:
            rng = stream(self.seed, "local level")
            return self.level.learn_from_noisy(self._standard(known), problem.variance, rng)
        self.level.reconstruct(problem.fit(known), 0.0, lambda done: tick(done / 2))
        # The second time, it learns only once the pictures are sharp.
        self.level.reconstruct(problem.fit(known), 0.7, lambda done: tick((1 + done) / 2))

    def _local(self, known: Measurements) -> Tensor:
        problem, noise = self.problem, self.problem.calibration.nugget
        if self._last is None or self._last[0] is not known or self._last[1] != noise:
            if problem.observation.sensor.direct:
                rng = stream(self.seed, "imputation")
                pictures = self.level.denoise(self._standard(known), problem.variance, rng)
            else:
                pictures = self.level.reconstruct(problem.fit(known))
            self._last = known, noise, pictures
        return self._last[2]

    def __call__(self, known: Measurements, generated: Tensor) -> Tensor:
        problem, local = self.problem, self._local(known)
        change = problem.calibration.trust * (generated / problem.unit - local) * problem.visible
        if problem.calibration.trust and not problem.observation.sensor.direct:
            change = problem.fit(known).unseen(change, STIFFNESS / LAST_NOISE**2)
        return problem.unit * (local + change)


@dataclass
class ScanCompleter(Completer):
    levels: TwoLevels

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        for deviation in self._deviations(known, recovery, count):
            yield recovery.signals.add(deviation, alpha=self.levels.problem.calibration.spread)

    def _deviations(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        problem, level = self.levels.problem, self.levels.level
        pictures, key = recovery.signals / problem.unit, float(known.values[0].sum())
        for index in range(count):
            rng = stream(self.inference.seed, "draw", index, key)
            if problem.observation.sensor.direct:
                yield problem.unit * level.deviations(pictures, problem.variance, index, rng)
            else:
                drawn = level.deviations(pictures, None, index, rng) * problem.visible
                yield problem.unit * problem.fit(known).unseen(drawn, STIFFNESS / FIRST_NOISE**2)

    def calibrate(self, validation: Validation, recovery: Recovery) -> None:
        """Scale the deviations to the held-back errors, beyond those that the noise explains."""
        problem, known, held = self.levels.problem, validation.known, validation.held
        if problem.observation.sensor.direct:  # There the patches' posterior has the scale.
            return
        sense, deviations = problem.observation.sense, self._deviations(known, recovery, 4)
        made = torch.cat([validation.at_held(sense(x, held)) for x in deviations]).square().mean()
        errors = validation.errors(recovery.signals).square().mean()
        noise = problem.fit(held).weights[held.observed].reciprocal().mean()
        problem.calibration.spread = float(((errors - noise).maximum(errors / 4) / made).sqrt())
