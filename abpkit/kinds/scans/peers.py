"""Total variation, and whole views or lines to try it on."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.instrument import Instrument
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import Withheld, spaced

JUDGED_PIXELS = 2**17
WITHHELD_SHARE = 0.08
STRENGTHS = (1.6, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02)  # As multiples of 1 / σ.
USUAL_STRENGTH = 0.2
PRIMAL_STEP = 0.2
MOST_STEPS = 400
STEPS_BETWEEN_CHECKS = 10
TOLERANCE = 1e-3


def total_variation(instrument: Instrument) -> Peer:
    def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
        solver = TotalVariation(
            instrument.data_fit(known), instrument.plain(known) / instrument.unit
        )
        return (instrument.unit * solver.solve(strength) for strength in strengths)

    return Peer("total variation", path, STRENGTHS, USUAL_STRENGTH)


class TotalVariation:
    """The least of data(x) + strength / σ · TV(x), by Chambolle and Pock's method (2011).

    Each solution starts from the one before.
    """

    def __init__(self, data: DataFit, start: Tensor) -> None:
        self.data = data
        self.pictures = start
        self.dual = start.new_zeros(2, *start.shape)

    def solve(self, strength: float) -> Tensor:
        weight = strength / self.data.noise
        step = PRIMAL_STEP / weight
        dual = self.dual
        ahead = self.pictures
        for _ in range(60):
            dual[0, :, :, :-1].add_(ahead.diff(dim=2), alpha=1 / (8 * step))
            dual[1, ..., :-1].add_(ahead.diff(dim=3), alpha=1 / (8 * step))
            dual /= (dual.square().sum((0, 2), keepdim=True).sqrt() / weight).clamp(min=1)
            divergence = dual[0] - dual[0].roll(1, 2) + dual[1] - dual[1].roll(1, 3)
            new = self.data.allowed(
                self.data.nearest(self.pictures + step * divergence, 1 / step, 2, self.pictures)
            )
            ahead = 2 * new - self.pictures
            self.pictures = new
        return self.pictures


def whole_lines(
    store: Store, share: float, rng: torch.Generator, n_pixels: int, is_direct: bool
) -> Withheld:
    """Pixels; or whole views or lines, since one reading is easily told from its neighbours."""
    rows = spaced(len(store), max(1, JUDGED_PIXELS // n_pixels))
    seen = store.on_host(rows).observed
    lines = seen
    if not is_direct and seen.ndim > 3:
        for axis in [-1] if seen.all() else range(1, seen.ndim):
            if lines.all(axis).equal(lines.any(axis)):
                lines = lines.narrow(axis, 0, 1)
    # What every example has, such as the middle of k-space, is unlike what any lacks.
    offered = lines & ~lines.all(0)
    offered = (offered if offered.any() else lines).flatten(1)
    ranks = torch.rand(offered.shape, generator=rng).where(offered, 2).argsort().argsort()
    hidden = offered & (ranks < WITHHELD_SHARE * offered.sum(1, keepdim=True))
    return Withheld(rows, hidden.view(lines.shape) & seen)
