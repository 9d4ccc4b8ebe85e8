"""One recording (the paper's experiment 2)."""

from numpy.random import default_rng

from abpkit.kinds.sounds.example import fire
from abpkit.kinds.sounds.medium import HIGHEST_RATE, Sound, SoundOptions
from abpkit.kinds.sounds.method import SoundMethod
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.network.options import FAST_FIELD, PAPER_SHORT
from abpkit.runtime.arrays import Array


class Sounds(Kind):
    medium = Sound()
    holds = "sounds"
    options = SoundOptions
    orders = ("seconds", "tileable")
    makes_fields = True
    defaults = {
        "fast": FAST_FIELD
        | {"generator": "sound", "latent_dim": 32, "sigma": 0.05, "optimiser": "soap"},
        "paper": PAPER_SHORT | {"generator": "paper-sound", "latent_dim": 1, "sample_rate": 11025},
    }

    def method(self, run: Run) -> Method:
        return SoundMethod(run)

    def example(self, settings: Settings[SoundOptions], discrete: bool) -> tuple[str, Array]:
        return "a crackling fire", fire(
            settings.options.sample_rate or HIGHEST_RATE, default_rng(0)
        )
