"""A series of maps under clouds, at their own resolution."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.random import default_rng

from abpkit.kinds.maps.archive import holds_maps, is_folder
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.maps.factors import KNOWN_FACTORS
from abpkit.kinds.maps.medium import Grids
from abpkit.kinds.maps.method import MapMethod
from abpkit.kinds.maps.schema import MapOptions
from abpkit.methods.defaults import USUAL, Defaults
from abpkit.methods.kind import GRADIENT_OPTIONS, NOISE_OPTIONS, Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.runtime.errors import AbpError

# A caller who gives one of these has separate pictures in mind.
FOR_PICTURES = {"obs", "size", "fit", "generator", "preset", "detail"}


class Maps(Kind):
    medium = Grids()
    holds = "grids"
    options = MapOptions
    fixed = ("generator", *GRADIENT_OPTIONS, *NOISE_OPTIONS)
    defaults = {
        "fast": USUAL
        | {"generator": "linear", "prior": "temporal", "obs": "masked:nan", "latent_dim": 14}
        | {"batch_size": 10**6, "updates": 20}
    }

    def method(self, run: Run) -> Method:
        return MapMethod(run)

    def description(self, settings: Settings) -> str:
        return (
            "The maps followed a linear factor model with a prior over time, fitted by "
            "variational EM. Its residuals were kriged over space and time, with weights that a "
            "small network learned on observed values hidden under other dates' gaps."
        )

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "a made-up sea under clouds", under_clouds(sea(default_rng(0)), default_rng(1))

    def rerouted(self, model: str, clues: Clues, given: Mapping[str, Any]) -> Defaults:
        """`fill` takes a folder of rasters that have a place on Earth for a series."""
        source = clues.source
        if "model" in given or model == self.name or not isinstance(source, Path):
            return {}
        if "mask_by" in given:
            return {"model": self.name}
        could_be = clues.is_to_be_filled and not given.keys() & FOR_PICTURES
        if not (could_be and clues.holds != "scans" and is_folder(source, clues.formats)):
            return {}
        return {"model": self.name} if holds_maps(source, clues.formats) else {}

    def suited(
        self, settings: Settings, generator: Generator, count: float, shape: tuple[int, ...]
    ) -> Settings:
        if not KNOWN_FACTORS < settings.latent_dim <= 64:
            raise AbpError("--latent-dim: give 3 to 64. Two of a grid's factors are the season.")
        return settings
