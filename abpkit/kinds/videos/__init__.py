"""A moving texture (the paper's experiment 4)."""

from numpy.random import default_rng

from abpkit.data.store import Store
from abpkit.kinds.videos.example import waves
from abpkit.kinds.videos.medium import Video
from abpkit.kinds.videos.method import VideoMethod
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.network.options import FAST, PAPER
from abpkit.pictures.options import SMOOTHING, PictureOptions
from abpkit.runtime.arrays import Array


class Videos(Kind):
    medium = Video()
    holds = "videos"
    options = PictureOptions
    orders = ("size", "frames", "seconds", "tileable")
    defaults = {
        "fast": FAST
        | SMOOTHING
        | {"generator": "warped", "prior": "recurrent", "latent_dim": 20, "minutes": 2}
        | {"sigma": 0.1, "learn_sigma": True, "robustness": 1.0, "batch_size": 16},
        "paper": PAPER | {"generator": "paper-object", "latent_dim": 20, "prior": "var"},
    }

    def method(self, run: Run) -> Method:
        return VideoMethod(run)

    def preferred(
        self, settings: Settings, observation: Observation, store: Store, chosen: Generator | None
    ) -> Defaults:
        """SOAP fills gaps better, but smears new frames, and has failed on a user's network."""
        has_gaps = store.shard.group.max(store.masks is not None)
        is_our_recipe = chosen is None and settings.preset == "fast"
        return {"optimiser": "soap"} if has_gaps and is_our_recipe else {}

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "waves on a pool", waves(120, 64, default_rng(0))
