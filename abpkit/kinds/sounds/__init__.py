"""One recording (the paper's experiment 2)."""

from collections.abc import Collection

from numpy.random import default_rng

from abpkit.kinds.sounds.example import fire
from abpkit.kinds.sounds.medium import HIGHEST_RATE, Sound
from abpkit.kinds.sounds.method import SoundMethod
from abpkit.kinds.sounds.repair import RepairMethod
from abpkit.kinds.sounds.schema import SoundOptions
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import GRADIENT_OPTIONS, NOISE_OPTIONS, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.network.options import FAST_FIELD, PAPER_SHORT
from abpkit.runtime.arrays import Array

FOR_A_NETWORK = {"generator", "prior", "preset", "latent_dim", *GRADIENT_OPTIONS, *NOISE_OPTIONS}
TEXTURE_MINUTES = 0.5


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
        return RepairMethod(run) if run.options.mends else SoundMethod(run)

    def description(self, settings: Settings[SoundOptions]) -> str:
        if not settings.options.mends:
            return super().description(settings)
        return (
            "Each gap was filled with the mean of four autoregressions, fitted around it by "
            "Janssen's method. One that was too long to predict was filled with a random draw."
        )

    def for_filling(self, observation: Observation, given: Collection[str]) -> Defaults:
        """Real gaps are mended, unless the caller has a network in mind."""
        is_plain = observation.sensor.finds_gaps and isinstance(
            observation.likelihood, DefaultLikelihood
        )
        if not is_plain or FOR_A_NETWORK.intersection(given):
            return {}
        budget = {} if {"epochs", "minutes"} & set(given) else {"minutes": TEXTURE_MINUTES}
        return {"mends": True, **budget}

    def example(self, settings: Settings[SoundOptions], discrete: bool) -> tuple[str, Array]:
        return "a crackling fire", fire(
            settings.options.sample_rate or HIGHEST_RATE, default_rng(0)
        )
