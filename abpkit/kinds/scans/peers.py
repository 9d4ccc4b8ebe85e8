"""Total variation, and whole views or lines to try it on."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.scans.instrument import Instrument
from abpkit.kinds.scans.reconstruction import SMOOTHING, SmoothStarts
from abpkit.kinds.scans.total_variation import TotalVariation
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import Withheld, spaced

JUDGED_PIXELS = 2**17
WITHHELD_SHARE = 0.08
STRENGTHS = (6.4, 3.2, 1.6, 0.8, 0.4, 0.2, 0.08, 0.03, 0.01, 0.003)  # As multiples of 1 / σ.
USUAL_STRENGTH = 0.2
AROUND_THE_START = (8, 4, 2, 1, 0.5, 0.25, 0.1, 0.03, 0.01)


def total_variation_peer(instrument: Instrument, starts: SmoothStarts | None = None) -> Peer:
    """With `starts`, its search begins from the picture that the reconstruction began from."""

    def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
        data = instrument.data_fit(known)
        start = starts.of(data) if starts else instrument.plain(known) / instrument.unit
        solver = TotalVariation(data, start)
        return (instrument.unit * solver.solve(strength / data.noise) for strength in strengths)

    if starts:
        return Peer("total variation", path, [SMOOTHING * x for x in AROUND_THE_START], SMOOTHING)
    return Peer("total variation", path, STRENGTHS, USUAL_STRENGTH)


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
    if not (is_direct or offered.any()):
        offered = lines & _is_beside_a_gap(lines)
    offered = (offered if offered.any() else lines).flatten(1)
    ranks = torch.rand(offered.shape, generator=rng).where(offered, 2).argsort().argsort()
    hidden = offered & (ranks < WITHHELD_SHARE * offered.sum(1, keepdim=True))
    return Withheld(rows, hidden.view(lines.shape) & seen)


def _is_beside_a_gap(lines: Tensor) -> Tensor:
    beside = torch.zeros_like(lines)
    for axis in range(1, lines.ndim):
        beside |= ~lines.roll(1, axis) & ~lines.roll(-1, axis)
    return beside
