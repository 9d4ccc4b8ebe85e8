"""What a user would try instead, tuned as that user would tune it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.validation.judging import Judge

MARGIN = 0.004  # A strength that lowers the loss by less changes the error by under 0.2%.

# A fill for each of some strengths in turn, so that each may start from the one before.
FillPath = Callable[[Measurements, Iterable[float]], Iterator[Tensor]]


@dataclass(frozen=True)
class Peer:
    """strengths: those to try, in order. usual: the one of them that the search starts from.

    patience: the search ends after so many in a row are worse.
    needs_all: it fills an example from the others, so it cannot take the data in parts.
    """

    name: str
    path: FillPath
    strengths: Sequence[float] = ()
    usual: float = 0.0
    patience: int = 1
    needs_all: bool = False

    @classmethod
    def simple(
        cls, name: str, fill: Callable[[Measurements], Tensor], needs_all: bool = False
    ) -> Self:
        """One that has nothing to tune."""

        def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
            return (fill(known) for _ in strengths)

        return cls(name, path, needs_all=needs_all)

    def fill(self, known: Measurements, strength: float | None = None) -> Tensor:
        return next(self.path(known, [self.usual if strength is None else strength]))


@dataclass(frozen=True)
class TunedPeer:
    """A peer at its best strength, with its fill of the judged examples."""

    peer: Peer
    strength: float
    signals: Tensor

    @classmethod
    def of(cls, peer: Peer, judge: Judge) -> Self:
        """Search onwards from the usual strength, and then backwards, as onwards may be flat."""
        strengths = list(peer.strengths) if peer.strengths and judge.has_enough else [peer.usual]
        start = strengths.index(peer.usual)
        onwards = strengths[start:]
        backwards = strengths[:start][::-1]
        best = judge.best(
            zip(onwards, peer.path(judge.known, onwards), strict=False), peer.patience, MARGIN
        )
        if backwards:
            others = zip(backwards, peer.path(judge.known, backwards), strict=False)
            best = judge.best(itertools.chain([best], others), peer.patience, MARGIN)
        return cls(peer, *best)
