"""A series of maps under clouds, at their own resolution."""

from typing import Any, ClassVar

import torch
from numpy.random import default_rng

from abpkit.data.store import Store
from abpkit.media.grids.medium import Grids
from abpkit.model.observation import Observation
from abpkit.recipes.demo import ocean
from abpkit.recipes.recipe import FAST, Defaults, Made, Order, Recipe
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.clouds import CloudFilling, MapProcess
from abpkit.recovery.problems import Problem
from abpkit.recovery.series import KNOWN_FACTORS, SeriesSummary
from abpkit.runtime.errors import AbpError
from abpkit.synthesis.sampling import Synthesizer


class Grid(Recipe):
    name = "grid"
    medium = Grids()
    process = MapProcess()
    options = ("variables", "log")
    fixed = (
        "generator",
        "sampler",
        "steps",
        "step_size",
        "batch_size",
        "learning_rate",
        "sigma",
        "learn_sigma",
    )
    previewed, shown = 0, 5
    least_between_checks = 2
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "linear", "prior": "temporal", "obs": "masked:nan", "latent_dim": 14}
        | {"batch_size": 10**6, "updates": 20, "hold": 0.0}
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "a made-up sea under clouds", ocean.under_clouds(
            ocean.sea(default_rng(0)), default_rng(1)
        )

    def suited(self, settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
        if not KNOWN_FACTORS < settings.latent_dim <= 64:
            raise AbpError("--latent-dim: give 3 to 64. Two of a grid's factors are the season.")
        return settings

    def summary(self, shape: tuple[int, ...], latent_dim: int) -> SeriesSummary:
        return SeriesSummary(shape, latent_dim)

    def pose(self, run: Run, observation: Observation, store: Store) -> Problem:
        if observation.likelihood.logits or not observation.sensor.direct:
            raise AbpError(f"--obs {observation.spec}: --model grid only fills gaps. Leave it out.")
        return CloudFilling(observation, self.process, run.model.generator, store)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        raise AbpError("A model of maps only fills them. For plausible fills, use --samples.")
