"""The straight line across a gap in a sound."""

from torch import Tensor

from abpkit.signals.kriging.gaps import bridge
from abpkit.signals.processes import Process, Solver


class SoundProcess(Process):
    """An Ornstein-Uhlenbeck process. The baseline's length is so long that gaps become lines."""

    baseline = "linear interpolation"
    length = 1e4
    lengths = (1e4, 50.0, 6.0, 1.0)

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, solver: Solver
    ) -> Tensor:
        return bridge(residual, mask, length)
