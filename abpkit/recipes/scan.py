"""Noisy or indirect measurements of pictures, at their own size."""

from dataclasses import replace
from typing import ClassVar

import torch
from numpy.random import default_rng
from torch.nn import functional

from abpkit.data.store import Store
from abpkit.data.units import UNBOUNDED, Units
from abpkit.learning.start import Fill, Guesses
from abpkit.media.arrays import Array
from abpkit.media.scans.medium import Scans
from abpkit.model.observation import Observation
from abpkit.recipes.demo import phantoms
from abpkit.recipes.recipe import FAST, Defaults, Made, Order, Recipe
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.interpolation.decoding import is_linear
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import PictureProcess
from abpkit.recovery.scans import Scanning, ScanSummary
from abpkit.runtime.errors import AbpError
from abpkit.synthesis.sampling import Synthesizer

VALUES_A_BATCH = 2**18
NEGATIVE_SHARE = 0.05  # Less below zero than this, once smoothed, is only noise and aliasing.


class Scan(Recipe):
    name = "scan"
    medium = Scans()
    process = PictureProcess()
    options = ("size",)
    independent = previews_spread = True
    previewed, shown = 0, 7
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "coarse", "prior": "gaussian", "obs": "noisy", "latent_dim": 32}
        | {"batch_size": 16, "updates": 200, "epochs": 100, "learning_rate": 6e-3}
        | {"inference_steps": 20, "averaged_steps": 2}
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        side = min(max(settings.size or (96,)), 256)
        return "slices of made-up heads", phantoms.heads(24, side, default_rng(0))

    def suited(self, settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
        fitting = max(1, VALUES_A_BATCH // (shape[1] * shape[2]))
        return replace(settings, batch_size=min(settings.batch_size, fitting))

    def summary(self, shape: tuple[int, ...], latent_dim: int) -> ScanSummary:
        return ScanSummary()

    def pose(self, run: Run, observation: Observation, store: Store) -> Problem:
        sensor, likelihood, generator = (
            observation.sensor,
            observation.likelihood,
            run.model.generator,
        )
        if likelihood.logits or (sensor.direct and not likelihood.denoises):
            raise AbpError(
                f"--obs {observation.spec}: --model scan needs noise or an instrument. "
                "Add +noisy, or use --model object."
            )
        like = torch.zeros(1, *generator.shape, device=store.device)
        if (
            not is_linear(observation.sense, store[:1], like)
            or observation.sense(like, store[:1]).any()
        ):
            raise AbpError(f"--obs {observation.spec}: it is not linear. Use --model object.")
        lowest = 0.0 if run.summary.bounds[0].min() == 0 else -torch.inf
        return Scanning(observation, self.process, generator, store, 1.0, run.calibration, lowest)

    def first_guess(self, run: Run, problem: Problem) -> Fill:
        return problem.plain

    def units(self, run: Run, problem: Problem, guesses: Guesses) -> Units:
        pictures, bounds = guesses.sample, UNBOUNDED.clone()
        smooth = functional.avg_pool2d(pictures, 4)
        below, above = (float((sign * smooth).clamp(min=0).sum()) for sign in (-1, 1))
        if below < NEGATIVE_SHARE * above and not run.record.facts["complex"]:
            bounds[0] = 0
        centre = pictures.mean((0, 2, 3))
        unit = (
            pictures.var((0, 2, 3))
            .sum()
            .div(1 if run.record.facts["complex"] else len(centre))
            .sqrt()
        )
        return Units.spread_about(centre, unit.expand_as(centre), bounds)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        raise AbpError("A model of scans only recovers them. For plausible ones, use --samples.")
