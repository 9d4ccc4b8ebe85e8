"""A moving texture (the paper's experiment 4)."""

from typing import ClassVar

from numpy.random import default_rng

from abpkit.kinds.videos.example import waves
from abpkit.kinds.videos.medium import Video
from abpkit.kinds.videos.method import VideoMethod
from abpkit.media.arrays import Array
from abpkit.methods.defaults import FAST, PAPER, Defaults
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings


class Videos(Kind):
    medium = Video()
    holds = "videos"
    options = ("size", "fit", "frames", "seconds", "tileable")
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "warped", "prior": "recurrent", "latent_dim": 20, "minutes": 2}
        | {"sigma": 0.1, "learn_sigma": True, "robustness": 1.0, "batch_size": 16},
        "paper": PAPER | {"generator": "paper-object", "latent_dim": 20, "prior": "var"},
    }

    def method(self, run: Run) -> Method:
        return VideoMethod(run)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "waves on a pool", waves(120, 64, default_rng(0))
