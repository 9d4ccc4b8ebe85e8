"""Interpolation within each frame, and along time where a frame is wholly lost."""

from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.signals.kriging.gaps import bridge
from abpkit.signals.processes import PictureProcess

STRAIGHT = 1e4  # In frames. So long a length makes kriging a straight line.


class FrameProcess(PictureProcess):
    sequential = True

    def finish_baseline(self, known: Measurements, filled: Tensor) -> Tensor:
        is_present = known.counts > 0
        if not is_present.all():
            series = filled.flatten(1).T
            mean = series.mean(1, keepdim=True)
            between = mean + bridge(series - mean, is_present, STRAIGHT)
            filled = series.where(is_present, between).T.reshape(filled.shape)
        return super().finish_baseline(known, filled)
