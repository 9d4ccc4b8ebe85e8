"""A series of maps under clouds, at their own resolution."""

from typing import Any, ClassVar

from numpy.random import default_rng

from abpkit.kinds.common.defaults import FAST, Defaults
from abpkit.kinds.common.kind import GRADIENT_OPTIONS, NOISE_OPTIONS, Kind
from abpkit.kinds.common.method import Method
from abpkit.kinds.common.run import Run
from abpkit.kinds.common.settings import Settings
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.maps.factors import KNOWN_FACTORS
from abpkit.kinds.maps.medium import Grids
from abpkit.kinds.maps.method import MapMethod
from abpkit.runtime.errors import AbpError


class Maps(Kind):
    medium = Grids()
    holds = "grids"
    options = ("variables", "log")
    fixed = ("generator", *GRADIENT_OPTIONS, *NOISE_OPTIONS)
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "linear", "prior": "temporal", "obs": "masked:nan", "latent_dim": 14}
        | {"batch_size": 10**6, "updates": 20, "hold": 0.0}
    }

    def method(self, run: Run) -> Method:
        return MapMethod(run)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "a made-up sea under clouds", under_clouds(sea(default_rng(0)), default_rng(1))

    def suited(self, settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
        if not KNOWN_FACTORS < settings.latent_dim <= 64:
            raise AbpError("--latent-dim: give 3 to 64. Two of a grid's factors are the season.")
        return settings
