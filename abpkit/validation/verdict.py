"""Score beside the peers, calibrate, and give the verdict. Nothing is learned here."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.validation.calibration import Calibration, Misses
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence, cross_calibrated
from abpkit.validation.judging import Judge
from abpkit.validation.peers import Peer, TunedPeer
from abpkit.validation.problem import Estimate
from abpkit.validation.scoring import HELD_BACK, Scorer

CLEAR_MARGIN = 0.05  # A peer that has so much less error, beyond chance, wins clearly.
BEYOND_CHANCE = 2.0  # In standard errors.

log = logging.getLogger("abpkit")


def validate(
    judge: Judge,
    estimate: Estimate,
    peers: Sequence[Peer],
    calibration: Calibration,
    scales: tuple[float, float],
) -> tuple[Evaluation, Evidence]:
    """Set the spread and the peer in `calibration`, and score what the user will get.

    estimate: of the judged examples, made while the calibration's spread was 1.
    scales: the least and the greatest that the spread may become.
    """
    rival, errors = best_peer(peers, judge)
    calibration.peer = rival.peer.name
    calibration.peer_strength = rival.strength
    calibration.peer_won = _wins_clearly(judge, rival.signals, estimate.mean)
    least, most = scales
    ratios = torch.empty(0)
    if judge.has_enough and least < most:
        misses = Misses.of(judge, estimate)
        calibration.spread = misses.interval_scale(scales)
        ratios = cross_calibrated(misses, scales)
    result = replace(estimate, mean=rival.signals) if calibration.peer_won else estimate
    evidence = Evidence.of(judge, result, errors, ratios)
    calibration.record(errors, evidence.coverage())
    if calibration.peer_won:
        saving = 1 - judge.total_error(rival.signals) / judge.total_error(estimate.mean)
        log.info(f"On the held-back values, {rival.peer.name} has {saving:.0%} less error.")
    scores = score(judge, estimate, rival, calibration.peer_won)
    return replace(scores, generator_gain=_generator_gain(judge, estimate, rival)), evidence


def best_peer(peers: Sequence[Peer], judge: Judge) -> tuple[TunedPeer, dict[str, float]]:
    """The peer that does best once it is tuned, and the mean absolute error of each."""
    rivals = [TunedPeer.of(peer, judge) for peer in peers]
    count = int(judge.metric.group.sum(judge.held.observed.sum()))
    unit = judge.metric.reported_unit / max(count, 1)
    errors = {rival.peer.name: unit * judge.total_error(rival.signals) for rival in rivals}
    if len(rivals) > 1:
        listed = ", ".join(f"{name} {error:.4g}" for name, error in errors.items())
        log.info(f"The peers' mean absolute errors on the held-back values: {listed}.")
    return min(rivals, key=lambda rival: judge.loss(rival.signals)), errors


def score(judge: Judge, estimate: Estimate, rival: TunedPeer, peer_won: bool) -> Evaluation:
    scorer = Scorer(judge.metric, HELD_BACK, rival.peer.name)
    result = rival.signals if peer_won else estimate.mean
    scorer.add_measurements([result, estimate.generated, rival.signals], judge.held, judge.known)
    return replace(scorer.result(), baseline_used=peer_won)


def _wins_clearly(judge: Judge, theirs: Tensor, ours: Tensor) -> bool:
    """By a margin and a paired test on the absolute errors, and in the squared errors too."""
    our_errors = judge.errors(ours).abs().double()
    their_errors = judge.errors(theirs).abs().double()
    savings = our_errors - their_errors
    terms = (our_errors, savings, savings.square(), our_errors.square() - their_errors.square())
    sums = judge.metric.group.sum(torch.stack([term.sum() for term in terms]))
    error, saving, saving_squared, squared_saving = sums.tolist()
    needed = max(CLEAR_MARGIN * error, BEYOND_CHANCE * saving_squared**0.5)
    return judge.has_enough and saving > needed and squared_saving > 0


def _generator_gain(judge: Judge, estimate: Estimate, rival: TunedPeer) -> float | None:
    """The other choices were made to suit f(Z), so without it the peer may do better."""
    if estimate.without_generator is None:
        return None
    without = min(map(judge.total_error, (estimate.without_generator(), rival.signals)))
    return 1 - judge.total_error(estimate.mean) / without if without else 0.0
