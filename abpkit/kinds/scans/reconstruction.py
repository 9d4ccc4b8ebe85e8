"""Pictures from an instrument's measurements, by half-quadratic splitting.

Each round takes the patches' posterior mean under some noise, and then the nearest pictures that
fit the measurements. That noise falls from round to round. While the mixtures learn, each round is
also a step of online EM.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.core.mixture.learning import blend
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.patch_grid import PatchGrids
from abpkit.kinds.scans.patch_prior import ChannelBasis, WienerFilter, mixtures_of
from abpkit.kinds.scans.total_variation import TotalVariation
from abpkit.model.mixture import Mixtures
from abpkit.runtime.progress import Report, unreported

ROUNDS = 32
MOMENTUM = 0.8
FIRST_NOISE = 0.35  # That which the patches are filtered for, as a standard deviation.
LAST_NOISE = 0.04
STIFFNESS = 0.1  # Patches overlap, so each one's prior counts for only so much.
CLASSIFYING_NOISE = 0.15  # As a share. With all of it, faint edges would be taken for flat.
EDGE_POWER = 0.7
LEARNING_RATE = 0.3
LARGE_SIDE = 384  # Small patches cannot carry news across a larger picture, so it starts smooth.
SMOOTHING = 0.6  # The strength of total variation for that start, as a multiple of 1 / σ.


@dataclass(frozen=True)
class Plan:
    """How a reconstruction goes.

    first_noise, last_noise: what its first and its last round allow for.
    starts_smooth: from total variation, which keeps `start_share` of the result.
    mends_bounds: pictures that cannot be negative are fitted to the measurements once more as such.
    """

    rounds: int = ROUNDS
    first_noise: float = FIRST_NOISE
    last_noise: float = LAST_NOISE
    stiffness: float = STIFFNESS
    starts_smooth: bool = False
    start_share: float = 0.0
    mends_bounds: bool = False


USUAL = Plan()
# Where the noise was measured, the last round may follow it down. But real coils and rays are not
# quite the model's, so the measurements count for less.
MEASURED = Plan(last_noise=0.02, stiffness=0.4, mends_bounds=True)
LARGE = replace(MEASURED, starts_smooth=True)
# From a few views, total variation has the outlines already. The patches only soften its specks.
LARGE_CT = replace(LARGE, rounds=8, first_noise=0.1, start_share=0.5)


class SmoothStarts:
    """Total variation's pictures. The last is kept, as the stages and the peer all want it."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, float, Tensor] | None = None

    def of(self, data: DataFit) -> Tensor:
        values = data.known.values
        last = self._last
        if last is None or last[1] != data.noise or not values.equal(last[0]):
            solved = TotalVariation(data, data.plain()).solve(SMOOTHING / data.noise)
            last = self._last = values, data.noise, solved
        return last[2]


class Reconstruction:
    """A reconstruction under way, with its `pictures` now and as they were a round before."""

    def __init__(
        self, mixtures: Mixtures, data: DataFit, is_complex: bool, plan: Plan, starts: SmoothStarts
    ) -> None:
        self.plan = plan
        self.mixtures = mixtures
        self.data = data
        self.start = starts.of(data) if plan.starts_smooth else data.allowed(data.plain())
        self.pictures = self.previous = self.start
        self.basis = ChannelBasis.of(self.pictures, is_complex)

    def advance(self, turn: int, done: float) -> Tensor:
        """Take a round, so far through all of them, and return its patches' components."""
        plan = self.plan
        last = max(plan.last_noise, 0.4 * self.data.noise)
        first = max(plan.first_noise, 2 * last)
        variance = (first * (last / first) ** done) ** 2
        ahead = self.pictures.lerp(self.previous, -MOMENTUM)
        wiener = WienerFilter(self.mixtures, self.basis.forward(ahead), variance, EDGE_POWER)
        labels = wiener.add_grid(turn, CLASSIFYING_NOISE**2 * variance)
        filtered = self.data.allowed(self.basis.back(wiener.result()))
        self.previous = self.pictures
        self.pictures = self.data.nearest(filtered, plan.stiffness / variance, iterations=2)
        return labels

    def run(self, n_rounds: int, report: Report = unreported) -> Tensor:
        for turn in range(n_rounds):
            self.advance(turn, turn / max(n_rounds - 1, 1))
            report((turn + 1) / n_rounds)
        pictures = self.pictures
        if self.plan.mends_bounds and self.data.lowest > -math.inf:
            pictures = self.data.within_bounds(pictures)
        return pictures.lerp(self.start, self.plan.start_share)

    def patches(self, pictures: Tensor, side: int, turn: int) -> Tensor:
        return PatchGrids(pictures, side).cut(self.basis.forward(pictures), turn)


class ReconstructionSteps(Steps[Tensor]):
    """The steps of a reconstruction. The mixtures learn once `learns_from` of it is done.

    settled: is called when they are to be used as they stand.
    """

    def __init__(
        self,
        reconstruction: Reconstruction,
        learns_from: float,
        carried: dict[str, Tensor],
        settled: Callable[[], object],
    ) -> None:
        self.reconstruction = reconstruction
        self.learns_from = learns_from
        self.settled = settled
        self.has_ended = False
        if carried:
            device = reconstruction.pictures.device
            reconstruction.pictures = carried["pictures"].to(device)
            reconstruction.previous = carried["previous"].to(device)

    def infer(self, visit: Visit) -> Tensor:
        # So that the last of the usual rounds has the last noise.
        n_rounds = self.reconstruction.plan.rounds
        done = min(visit.done * n_rounds / (n_rounds - 1), 1.0)
        return self.reconstruction.advance(visit.step, done)

    def learn(self, visit: Visit, inferred: Tensor) -> Energy:
        reconstruction = self.reconstruction
        mixtures = reconstruction.mixtures
        if visit.done >= self.learns_from:
            side = math.isqrt(mixtures.means.shape[2])
            patches = reconstruction.patches(reconstruction.previous, side, visit.step)
            pairs = zip(mixtures, mixtures_of(patches, inferred, len(mixtures[0])), strict=True)
            mixtures.set([blend(old, new, LEARNING_RATE) for old, new in pairs])
        change = reconstruction.pictures - reconstruction.previous
        return Energy(change.square().sum() / 2, change.numel())

    def settle(self, last: bool) -> None:
        self.has_ended = last
        self.settled()

    def carried(self) -> dict[str, Tensor]:
        if self.has_ended:
            return {}
        return {"pictures": self.reconstruction.pictures, "previous": self.reconstruction.previous}
