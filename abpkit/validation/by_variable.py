"""The evidence for each column or variable, in its own units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from abpkit.validation.calibration import HALF_WIDTH
from abpkit.validation.contest import peer_wins
from abpkit.validation.evaluation import ColumnScores, Evaluation
from abpkit.validation.judging import Judge, Variable
from abpkit.validation.peers import TunedPeer

FEWEST_TESTED = 5  # Withheld values.
FEWEST_FOR_COVERAGE = 10
FEWEST_TO_SWITCH = 20  # With fewer, a peer's win would too often be the best of many tries.


@dataclass(frozen=True)
class VariableJudge:
    """The withheld values of one variable."""

    judge: Judge
    variable: Variable
    _rivals_errors: dict[str, float] = field(default_factory=dict)

    @cached_property
    def _own(self) -> Tensor:
        """Its places among all the withheld values."""
        return self.judge.by_channel.of(self.variable.channels)

    @cached_property
    def _is_withheld(self) -> Tensor:
        return self.judge.held.observed.cpu()[:, list(self.variable.channels)]

    @cached_property
    def _weights(self) -> Tensor:
        # A sort of value that no real gap is like has no weight, unless all are so.
        return self.judge.weights.cpu()[self._own].double() + 1e-9

    @cached_property
    def count(self) -> int:
        return int(self.judge.metric.group.sum(torch.tensor(len(self._own))))

    def _errors(self, signals: Tensor) -> Tensor:
        differences = self.variable.difference(signals.cpu(), self.judge.held.values.cpu())
        return differences[self._is_withheld]

    def mean_error(self, signals: Tensor) -> float:
        sums = torch.stack(
            [self._weights @ self._errors(signals).abs().double(), self._weights.sum()]
        )
        total, weight = self.judge.metric.group.sum(sums).tolist()
        return float(total / weight)

    def _error_of(self, rival: TunedPeer) -> float:
        name = rival.peer.name
        if name not in self._rivals_errors:
            self._rivals_errors[name] = self.mean_error(rival.signals)
        return self._rivals_errors[name]

    def best_of(self, rivals: Sequence[TunedPeer]) -> TunedPeer:
        if len(rivals) == 1:
            return rivals[0]
        return min(rivals, key=self._error_of)

    def winner(self, ours: Tensor, rivals: Sequence[TunedPeer]) -> TunedPeer | None:
        """The best peer, if it is clearly better than our signals."""
        if self.count < FEWEST_TO_SWITCH:
            return None
        rival = self.best_of(rivals)
        errors = self._errors(ours), self._errors(rival.signals)
        gaps = self.judge.gaps[self._own]
        return rival if peer_wins(*errors, self._weights, gaps, self.judge.metric.group) else None

    def scores(
        self, result: Tensor, rivals: Sequence[TunedPeer], used: str, ratios: Tensor
    ) -> ColumnScores:
        """The variable's scores. used: the peer whose fill it has, if any. ratios: its own."""
        variable = self.variable
        if not self.count:
            return ColumnScores(variable.name, variable.unit)
        offered = rivals if self.count >= FEWEST_TESTED else rivals[:1]  # Fewer cannot choose.
        rival = self.best_of([x for x in rivals if x.peer.name == used] or offered)
        likeness = self.judge.likeness
        is_alike = likeness is None or bool(likeness.is_alike[list(variable.channels)].all())
        coverage = float((ratios <= HALF_WIDTH).double().mean())
        return ColumnScores(
            variable.name,
            variable.unit,
            withheld=self.count,
            tested=is_alike and self.count >= FEWEST_TESTED,
            mae=self.mean_error(result),
            baseline=rival.peer.name,
            baseline_mae=self._error_of(rival),
            coverage=coverage if len(ratios) >= FEWEST_FOR_COVERAGE else None,
            baseline_used=bool(used),
        )


def with_gap_counts(
    scores: Evaluation, variables: Sequence[Variable], n_gaps: Sequence[int]
) -> Evaluation:
    """The scores of those variables that have gaps. `n_gaps` counts them for each channel."""
    judged = scores.columns or [ColumnScores(x.name, x.unit) for x in variables]
    counted = (
        replace(column, gaps=sum(n_gaps[channel] for channel in variable.channels))
        for column, variable in zip(judged, variables, strict=True)
    )
    return replace(scores, columns=tuple(column for column in counted if column.gaps))
