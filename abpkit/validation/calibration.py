"""What is chosen on withheld values, and the scale that makes intervals cover as they should."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from abpkit.signals.kriging.decoding import NUGGET
from abpkit.validation.judging import Difference, Judge
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate

COVERAGE = 0.9
HALF_WIDTH = 1.645  # Of a normal interval that covers so much, in standard deviations.
CALIBRATING_DRAWS = 8
DETERMINED = 0.1  # With so little of the mean spread, a withheld value only repeats a known one.


@dataclass
class Calibration:
    """A method chooses the first four as it trains, and validation the others."""

    trust: float = 1.0  # A recovery starts this far from the linear model towards f(Z).
    length: float = 6.0  # Over how many positions the residual stays alike.
    nugget: float = NUGGET  # The noise in indirect measurements, as a share of their variance.
    shrinkage: float = 0.0  # Then it moves this far towards the mean, if both have overfitted.
    spread: float = 1.5  # Scales how far completions stray from a recovery.
    relative_spreads: list[float] = field(default_factory=list)  # On top, for each sort of gap.
    peer: str | None = None  # The best one's name.
    peer_strength: float | None = None
    peer_won: bool = False  # Its fill is then the result.
    peers: list[str] = field(default_factory=list)  # All that were tried, for later reports.
    peer_errors: list[float] = field(default_factory=list)
    coverage: float | None = None  # That of 90% intervals.

    def record(self, peer_errors: dict[str, float], coverage: float | None) -> None:
        self.peers = list(peer_errors)
        self.peer_errors = list(peer_errors.values())
        self.coverage = coverage

    def best_peer(self, peers: Sequence[Peer]) -> tuple[Peer, float | None]:
        """With its strength. Under another observation model, none of them may have been tried."""
        for peer in peers:
            if peer.name == self.peer:
                return peer, self.peer_strength
        return peers[0], None


def normalised_errors(judge: Judge, estimate: Estimate) -> Tensor:
    """Each withheld value's error, less what its own noise explains, over its spread.

    Values that have no spread are left out.
    """
    metric = judge.metric
    spread = _measured_spread(judge, estimate)[judge.held.observed]
    # What is left of the known values is noise, which is no part of a signal's spread.
    noise = metric.misfit(estimate.mean, judge.known)[judge.known.observed].square().mean()
    excess = (judge.errors(estimate.mean).square() - HALF_WIDTH**2 * noise).clamp(min=0).sqrt()
    is_free = spread > DETERMINED * spread.nanmean()
    return torch.cat(metric.group.all_gather((excess / spread)[is_free].cpu()))


def interval_scale(ratios: Tensor, scales: tuple[float, float]) -> float:
    """The factor s on the spread, between two `scales`, at which 90% of withheld values have

        error² ≤ 1.645² · (s² · spread² + noise).

    This is split conformal prediction, and the ratios are its `normalised_errors`.
    """
    if not len(ratios):
        return 1.0
    scale = float(ratios.kthvalue(int(COVERAGE * len(ratios)) + 1).values) / HALF_WIDTH
    return min(max(scale, scales[0]), scales[1])


def _measured_spread(judge: Judge, estimate: Estimate) -> Tensor:
    metric = judge.metric
    for spread in (estimate.spread, estimate.expected_error):
        if spread is not None:
            return spread / metric.unit
    sense = metric.observation.sense
    measured = (sense(draw, judge.held) for draw in estimate.draws(CALIBRATING_DRAWS))
    spread = spread_of(measured, sense(estimate.mean, judge.held), metric.difference)
    return spread / metric.measured_unit


def spread_of(
    completions: Iterable[Tensor], centre: Tensor, difference: Difference = torch.sub
) -> Tensor:
    """The root mean square distance of some completions from the recovery."""
    total = torch.zeros_like(centre)
    count = 0
    for completion in completions:
        total += difference(completion, centre).square()
        count += 1
    return (total / count).sqrt()
