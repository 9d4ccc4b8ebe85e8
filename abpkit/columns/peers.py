"""The usual ways to fill a table: a chained regression, and nearest neighbours."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from abpkit.columns.features import MOST_FEATURES
from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.validation.peers import FillPath, Peer
from abpkit.validation.withholding import spaced

REGRESSION = "chained regression"
NEIGHBOURS = "nearest neighbours"
ROUNDS = 4
FITTED_ROWS = 4096
DONORS = 2048
NEAREST_DONORS = 96  # Of which each gap takes those that have its value.
COUNTS = (5, 10, 20, 40)
ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Matrix:
    """Rows as standardised [rows, features], which are zero where they are not `seen`.

    owners: [features], the column of each. A column of words has several.
    """

    values: Tensor
    seen: Tensor
    owners: Tensor

    @property
    def gappy(self) -> list[Tensor]:
        """The features of each column that has both gaps and values."""
        is_mixed = self.seen.any(0) & ~self.seen.all(0)
        return [(self.owners == x).nonzero()[:, 0] for x in self.owners[is_mixed].unique()]


def chained_regression(matrix: Matrix) -> Tensor:
    """Fill each column in turn by a ridge regression on the others, as `mice` does with means."""
    design = torch.cat([matrix.values, torch.ones_like(matrix.values[:, :1])], 1)
    fitted = spaced(len(design), FITTED_ROWS).to(design.device)
    low, high = matrix.values.aminmax(dim=0)
    ridge = torch.eye(design.shape[1], device=design.device) * design.shape[1] ** 0.5
    sample = design[fitted]
    gram = sample.T @ sample
    for own in ROUNDS * matrix.gappy:
        is_gap = ~matrix.seen[:, own[0]]
        unseen = sample[is_gap[fitted]]
        moments = (gram - unseen.T @ unseen).index_fill_(0, own, 0)
        weights = torch.linalg.solve(moments.index_fill(1, own, 0) + ridge, moments[:, own])
        rows = is_gap.nonzero()
        design[rows, own] = (design[is_gap] @ weights).clamp(low[own], high[own])
        sample[:, own] = design[fitted[:, None], own]
        gram[:, own] = sample.T @ sample[:, own]
        gram[own] = gram[:, own].T
    return design[:, :-1]


def nearest_neighbours(matrix: Matrix, counts: Iterable[float]) -> Iterator[Tensor]:
    """For each count, the mean of so many rows that have the value and are nearest in the rest."""
    donors = spaced(len(matrix.values), DONORS).to(matrix.values.device)
    given = matrix.values[donors]
    nearest = _nearest_donors(matrix, donors)
    for count in counts:
        filled = matrix.values.clone()
        for own in matrix.gappy:
            rows = (~matrix.seen[:, own[0]]).nonzero()
            offered = nearest[rows[:, 0]].long()
            has_it = matrix.seen[donors, own[0]][offered]
            is_taken = (has_it & (has_it.cumsum(1) <= count)).float()
            totals = (given[:, own][offered] * is_taken[..., None]).sum(1)
            filled[rows, own] = totals / is_taken.sum(1, keepdim=True).clamp(min=1)
        yield filled


def _nearest_donors(matrix: Matrix, donors: Tensor) -> Tensor:
    """For each row, the donors by their mean squared difference in the features that both have."""
    values = matrix.values
    seen = matrix.seen.float()
    theirs = torch.cat([seen[donors], values[donors].square(), -2 * values[donors]], 1)
    nearest = []
    for rows in chunks(len(values), len(donors), 2**22):
        ours = torch.cat([values[rows].square(), seen[rows], values[rows]], 1)
        # One feature more, at the usual distance, keeps rows that share little from seeming near.
        distances = (ours @ theirs.T + 2) / (seen[rows] @ seen[donors].T + 1)
        order = distances.topk(min(NEAREST_DONORS, len(donors)), largest=False).indices
        nearest.append(order.short())
    return torch.cat(nearest)


Encode = Callable[[Measurements], tuple[Tensor, Tensor]]  # To features, and which are observed.
Decode = Callable[[Tensor], Tensor]
Fills = Callable[[Matrix, Iterable[float]], Iterable[Tensor]]


def table_peers(encode: Encode, decode: Decode, owners: Tensor) -> list[Peer]:
    """Both peers, for rows whose features have these `owners`."""

    def peer_path(fills: Fills) -> FillPath:
        def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
            values, seen = encode(known)
            counts = seen.sum(0).clamp(min=1)
            centres = (values * seen).sum(0) / counts
            centred = (values - centres) * seen
            variances = centred.square().sum(0) / counts
            # The levels of a word share one unit, so that a rare one does not loom large.
            totals = variances.new_zeros(int(owners.max()) + 1).index_add_(0, owners, variances)
            units = totals[owners].sqrt().clamp(min=1e-30)
            for filled in fills(Matrix(centred / units, seen, owners), strengths):
                yield known.values.where(known.observed, decode(centres + units * filled))

        return partial(_in_parts, path)

    def regressions(matrix: Matrix, strengths: Iterable[float]) -> Iterator[Tensor]:
        return (chained_regression(matrix) for _ in strengths)

    if not len(owners):
        return []
    peers = [Peer(NEIGHBOURS, peer_path(nearest_neighbours), COUNTS, COUNTS[0], needs_all=True)]
    if len(owners) <= MOST_FEATURES:
        peers.append(Peer(REGRESSION, peer_path(regressions), needs_all=True))
    return peers


def _in_parts(path: FillPath, known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
    """Fill a long table a part at a time, to bound the memory.

    The parts are interleaved, so that each is a fair sample even of a sorted table.
    """
    n_parts = math.ceil(len(known) / ROWS_AT_ONCE)
    if n_parts <= 1:
        yield from path(known, strengths)
        return
    for strength in strengths:
        filled = torch.empty_like(known.values)
        for first in range(n_parts):
            rows = slice(first, None, n_parts)
            filled[rows] = next(path(known[rows], [strength]))
        yield filled
