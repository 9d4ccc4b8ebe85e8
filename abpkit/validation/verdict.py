"""Score beside the peers, calibrate, and give the verdict. Nothing is learned here."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from abpkit.validation.by_variable import VariableJudge
from abpkit.validation.calibration import Calibration, Misses
from abpkit.validation.contest import peer_wins
from abpkit.validation.evaluation import ColumnScores, Evaluation
from abpkit.validation.evidence import Evidence, cross_calibrated
from abpkit.validation.judging import ByChannel, Judge
from abpkit.validation.peers import Peer, TunedPeer
from abpkit.validation.problem import Estimate
from abpkit.validation.scoring import HELD_BACK, Scorer

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Rivals:
    """All the peers, each tuned on a judge's withheld values."""

    judge: Judge
    tuned: list[TunedPeer]

    @classmethod
    def of(cls, peers: Sequence[Peer], judge: Judge) -> Self:
        rivals = cls(judge, [TunedPeer.of(peer, judge) for peer in peers])
        if len(peers) > 1:
            listed = ", ".join(f"{name} {error:.4g}" for name, error in rivals.errors.items())
            log.info(f"The peers' mean absolute errors on the held-back values: {listed}.")
        return rivals

    @cached_property
    def best(self) -> TunedPeer:
        return min(self.tuned, key=lambda rival: self.judge.loss(rival.signals))

    @cached_property
    def errors(self) -> dict[str, float]:
        """The mean absolute error of each, by its name."""
        judge = self.judge
        count = int(judge.metric.group.sum(judge.held.observed.sum()))
        unit = judge.metric.reported_unit / max(count, 1)
        return {x.peer.name: unit * judge.total_error(x.signals) for x in self.tuned}

    @cached_property
    def variables(self) -> list[VariableJudge]:
        return [VariableJudge(self.judge, variable) for variable in self.judge.metric.variables]

    def choose_winners(self, ours: Tensor, calibration: Calibration) -> None:
        """Note the best peer, and whether it has clearly won. If not, any may win one variable."""
        judge = self.judge
        calibration.peer = self.best.peer.name
        calibration.peer_strength = self.best.strength
        errors = judge.errors(ours), judge.errors(self.best.signals)
        has_won = peer_wins(*errors, judge.weights, judge.gaps, judge.metric.group)
        calibration.peer_won = judge.has_enough and has_won
        if calibration.peer_won or len(self.variables) < 2:
            return
        names = [""] * ours.shape[1]
        for own in self.variables:
            if winner := own.winner(ours, self.tuned):
                calibration.peer_strengths[winner.peer.name] = winner.strength
                for channel in (*own.variable.channels, *own.variable.tied):
                    names[channel] = winner.peer.name
        calibration.channel_peers = names if any(names) else []

    def result(self, ours: Tensor, calibration: Calibration) -> Tensor:
        """The signals that the user gets: ours, except where a peer has won."""
        if calibration.peer_won:
            return self.best.signals
        result = ours.clone() if calibration.channel_peers else ours
        by_name = {rival.peer.name: rival.signals for rival in self.tuned}
        for channel, name in enumerate(calibration.channel_peers):
            if name:
                result[:, channel] = by_name[name][:, channel]
        return result

    def score(
        self, result: Estimate, calibration: Calibration, ratios: Tensor, channels: Tensor
    ) -> Evaluation:
        """Score a result, whose errors in some `channels` have these `ratios` to their spreads."""
        scorer = Scorer(self.judge.metric, HELD_BACK, self.best.peer.name)
        scorer.add_withheld([result.mean, result.generated, self.best.signals], self.judge)
        by_channel = ByChannel(channels)
        columns: list[ColumnScores] = []
        for own in self.variables:
            used = self.best.peer.name * calibration.peer_won
            if calibration.channel_peers:
                used = calibration.channel_peers[own.variable.channels[0]]
            own_ratios = ratios[by_channel.of(own.variable.channels)]
            columns.append(own.scores(result.mean, self.tuned, used, own_ratios))
        return replace(scorer.result(), baseline_used=calibration.peer_won, columns=tuple(columns))


def validate(
    judge: Judge,
    estimate: Estimate,
    peers: Sequence[Peer],
    calibration: Calibration,
    scales: tuple[float, float],
) -> tuple[Evaluation, Evidence]:
    """Set the spreads and the peers in `calibration`, and score what the user will get.

    estimate: of the judged examples, made while the calibration's spread was 1.
    scales: the least and the greatest that the spread may become.
    """
    rivals = Rivals.of(peers, judge)
    rivals.choose_winners(estimate.mean, calibration)
    ratios, channels = _calibrate(judge, estimate, calibration, scales)
    result = replace(estimate, mean=rivals.result(estimate.mean, calibration))
    evidence = Evidence.of(judge, result, rivals.errors, ratios)
    calibration.record(rivals.errors, evidence.coverage())
    best = rivals.best
    if calibration.peer_won:
        saving = 1 - judge.total_error(best.signals) / judge.total_error(estimate.mean)
        log.info(f"On the held-back values, {best.peer.name} has {saving:.0%} less error.")
    scores = rivals.score(result, calibration, ratios, channels)
    return replace(scores, generator_gain=_generator_gain(judge, estimate, best)), evidence


def _calibrate(
    judge: Judge, estimate: Estimate, calibration: Calibration, scales: tuple[float, float]
) -> tuple[Tensor, Tensor]:
    """Scale the intervals. It gives each value's error over its spread, and its channel."""
    least, most = scales
    if not (judge.has_enough and least < most):
        return torch.empty(0), torch.empty(0, dtype=torch.long)
    misses = Misses.of(judge, estimate)
    calibration.spread = misses.interval_scale(scales)
    has_own_spread = estimate.spread is not None or estimate.expected_error is not None
    n_widened = estimate.mean.shape[1] if judge.metric.variables and has_own_spread else 0
    if n_widened:
        calibration.channel_spreads = misses.widenings(calibration.spread, n_widened).tolist()
    ratios = cross_calibrated(misses, scales, n_widened)
    return ratios, misses.channels[: len(ratios)]


def _generator_gain(judge: Judge, estimate: Estimate, rival: TunedPeer) -> float | None:
    """The other choices were made to suit f(Z), so without it the peer may do better."""
    if estimate.without_generator is None:
        return None
    without = min(map(judge.total_error, (estimate.without_generator(), rival.signals)))
    return 1 - judge.total_error(estimate.mean) / without if without else 0.0
