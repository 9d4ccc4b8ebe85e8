"""Noisy or indirect measurements of pictures, at their own size."""

from dataclasses import replace
from typing import ClassVar

from numpy.random import default_rng

from abpkit.kinds.scans.example import heads
from abpkit.kinds.scans.medium import ScanFiles
from abpkit.kinds.scans.method import PiecewiseScan
from abpkit.kinds.scans.network import ScanWithNetwork
from abpkit.kinds.scans.patch_prior import USUAL_PATCH_COMPONENTS, patch_side
from abpkit.kinds.scans.raw import sensor_for
from abpkit.kinds.scans.schema import ScanOptions
from abpkit.media.formats import Formats
from abpkit.media.sources import Source
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import CHAIN_OPTIONS, Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.observation import Observation
from abpkit.network.options import FAST
from abpkit.runtime.arrays import Array

VALUES_A_BATCH = 2**18


class Scans(Kind):
    medium = ScanFiles()
    holds = "scans"
    options = ScanOptions
    fixed = CHAIN_OPTIONS
    defaults = {
        "fast": FAST
        | {"generator": "piecewise", "prior": "gaussian", "obs": "noisy", "latent_dim": 32}
        | {"batch_size": 16, "learning_rate": 6e-3, "inference_steps": 20, "averaged_steps": 2}
    }
    network_defaults: ClassVar[Defaults] = {"generator": "coarse", "updates": 200, "epochs": 100}

    def method(self, run: Run) -> Method:
        if isinstance(run.model.generator, MixtureGenerator):
            return PiecewiseScan(run, run.model.generator)
        return ScanWithNetwork(run)

    def description(self, settings: Settings) -> str:
        if not settings.generator.startswith("piecewise"):
            return super().description(settings)
        return (
            "Image patches followed a Gaussian mixture that was learned by EM from the "
            "measurements themselves, and each image is the weighted mean of its patches' "
            "posterior means."
        )

    def example(self, settings: Settings[ScanOptions], discrete: bool) -> tuple[str, Array]:
        side = min(max(settings.options.size or (96,)), 256)
        return "slices of made-up heads", heads(24, side, default_rng(0))

    def recognises(self, clues: Clues) -> bool:
        observation = clues.observation
        is_noisy = observation.scans and clues.holds == "pictures"
        return observation.sensor.scans or is_noisy or clues.holds == self.holds

    def usual_obs(self, source: Source, formats: Formats) -> str | None:
        return self.own_obs(source, formats)

    def own_obs(self, source: Source, formats: Formats) -> str | None:
        return sensor_for(source, formats)

    def suited(
        self, settings: Settings, generator: Generator, count: float, shape: tuple[int, ...]
    ) -> Settings:
        fitting = max(1, VALUES_A_BATCH // (shape[1] * shape[2]))
        return replace(settings, batch_size=min(settings.batch_size, fitting))

    def assemble(
        self,
        generator: Generator,
        shape: tuple[int, ...],
        latent_dim: int,
        observation: Observation,
    ) -> None:
        if not isinstance(generator, MixtureGenerator):
            return super().assemble(generator, shape, latent_dim, observation)
        generator.pieces = generator.pieces or USUAL_PATCH_COMPONENTS
        generator.assemble((patch_side(observation) ** 2,), latent_dim)
