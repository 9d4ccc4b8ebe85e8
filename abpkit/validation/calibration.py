"""What is chosen on withheld values, and the scale that makes intervals cover as they should."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from abpkit.signals.kriging.decoding import NUGGET
from abpkit.validation.judging import ByChannel, Difference, Judge
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate

COVERAGE = 0.9
HALF_WIDTH = 1.645  # Of a normal interval that covers so much, in standard deviations.
CALIBRATING_DRAWS = 8
LEAST_SCALE = 1e-12  # So that a value without noise still has a ratio.
DETERMINED = 0.1  # With so little of the mean spread, a withheld value only repeats a known one.
FEWEST_TO_WIDEN = 12  # Values of one channel.
BEYOND_CHANCE = 2.0  # In standard errors.


@dataclass
class Calibration:
    """A method chooses the first four as it trains, and validation the others."""

    trust: float = 1.0  # A recovery starts this far from the linear model towards f(Z).
    length: float = 6.0  # Over how many positions the residual stays alike.
    nugget: float = NUGGET  # The noise in indirect measurements, as a share of their variance.
    shrinkage: float = 0.0  # Then it moves this far towards the mean, if both have overfitted.
    spread: float = 1.5  # Scales how far completions stray from a recovery.
    relative_spreads: list[float] = field(default_factory=list)  # On top, for each sort of gap.
    blend: list[float] = field(default_factory=list)  # By channel: the weights of two estimates.
    peer: str | None = None  # The best one's name.
    peer_strength: float | None = None
    peer_won: bool = False  # Its fill is then the result.
    peers: list[str] = field(default_factory=list)  # All that were tried, for later reports.
    peer_errors: list[float] = field(default_factory=list)
    coverage: float | None = None  # That of 90% intervals.
    channel_spreads: list[float] = field(default_factory=list)  # On top, for each channel.
    channel_peers: list[str] = field(default_factory=list)  # The peer that won each, or "".
    peer_strengths: dict[str, float] = field(default_factory=dict)  # Those of such peers.

    def forget_the_verdict(self) -> None:
        self.peer_won = False
        self.channel_spreads = []
        self.channel_peers = []
        self.peer_strengths = {}

    def spreads(self, n_channels: int) -> Tensor:
        """[channels]: the scale of each one's intervals."""
        relative = self.channel_spreads if len(self.channel_spreads) == n_channels else None
        return self.spread * torch.tensor(relative or [1.0] * n_channels)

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


@dataclass(frozen=True)
class Misses:
    """For each of n withheld values, [n]: its error, its spread, and the variance of its noise.

    At a scale s on the spread, the model claims that error ~ N(0, s² · spread² + noise).
    Each value also has its channel, the number of its gap, and a target: the share of such values
    that its channel's intervals must cover, if those that were known for sure count as covered.
    """

    errors: Tensor
    spreads: Tensor
    noises: Tensor
    channels: Tensor
    gaps: Tensor
    targets: Tensor

    @classmethod
    def of(cls, judge: Judge, estimate: Estimate) -> Self:
        """From every process. Values that have no spread are left out."""
        metric = judge.metric
        errors = judge.errors(estimate.mean)
        spreads = _measured_spread(judge, estimate)[judge.held.observed]
        # What is left of the known values is noise, which is no part of a signal's spread.
        noise = metric.misfit(estimate.mean, judge.known)[judge.known.observed].square().mean()
        least = DETERMINED * spreads.nanmean()
        is_free = spreads > least
        is_hit = (spreads <= least) & (errors.abs() <= least)  # As a dry hour is.
        group = metric.group
        gaps = group.size * judge.gaps + group.rank
        targets = _targets(judge, is_free.cpu(), is_hit.cpu())
        own = errors, spreads, noise.expand_as(errors), judge.channels, gaps, targets
        everyone = group.all_gather([part.cpu()[is_free.cpu()] for part in own])
        return cls(*map(torch.cat, zip(*everyone, strict=True)))

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, which: Tensor) -> Self:
        return type(self)(*(part[which] for part in vars(self).values()))

    def ratios(self, scale: Tensor | float) -> Tensor:
        """|error| / √(s² · spread² + noise), which is half-normal if the claim is true."""
        scale = torch.as_tensor(scale).clamp(min=LEAST_SCALE)
        deviations = torch.hypot(scale * self.spreads, self.noises.sqrt())
        return self.errors.abs() / deviations

    def interval_scale(self, scales: tuple[float, float], share: float = COVERAGE) -> float:
        """The scale s, between two `scales`, at which a share of the values have

            error² ≤ 1.645² · (s² · spread² + noise).

        This is split conformal prediction.
        """
        if not len(self):
            return 1.0
        excess = (self.errors.square() - HALF_WIDTH**2 * self.noises).clamp(min=0).sqrt()
        scores = excess / self.spreads
        rank = min(int(share * len(self)) + 1, len(self))
        scale = float(scores.kthvalue(rank).values) / HALF_WIDTH
        return min(max(scale, scales[0]), scales[1])

    def widenings(self, scale: float, n_channels: int) -> Tensor:
        """[channels]: how much wider than at that scale each one's intervals clearly must be."""
        factors = torch.ones(n_channels)
        has_enough = self.channels.bincount() >= FEWEST_TO_WIDEN
        by_channel = ByChannel(self.channels)
        for channel in has_enough.nonzero()[:, 0].tolist() if n_channels > 1 else ():
            own = self[by_channel.of([channel])]
            needed = own.interval_scale((scale, math.inf), float(own.targets.mean()))
            factor = needed / max(scale, LEAST_SCALE)
            factors[channel] = max(factor, 1) ** beyond_chance(factor, len(own.gaps.unique()))
        return factors


def _targets(judge: Judge, is_free: Tensor, is_hit: Tensor) -> Tensor:
    """For each withheld value, the share of its channel's free ones that must be covered."""
    channels = judge.channels.cpu()
    n_free, n_hits = (channels.bincount(marks.double())[channels] for marks in (is_free, is_hit))
    allowed_misses = (1 - COVERAGE) * (n_free + n_hits)
    return (1 - allowed_misses / n_free.clamp(min=1)).clamp(min=0)


def beyond_chance(factor: float, n_gaps: float) -> float:
    """How far, from 0 to 1, to trust a factor on the spread that so many gaps have chosen.

    Its logarithm r has a variance of about 1 / n. The weight 1 - 4 / (n r²) is Breiman's garrote,
    which drops what chance explains and keeps nearly all of a large factor.
    """
    squared_deviations = n_gaps * math.log(max(factor, LEAST_SCALE)) ** 2
    return 1 - BEYOND_CHANCE**2 / max(squared_deviations, BEYOND_CHANCE**2)


def _measured_spread(judge: Judge, estimate: Estimate) -> Tensor:
    metric = judge.metric
    for spread in (estimate.expected_error, estimate.spread):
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
