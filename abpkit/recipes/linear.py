"""Factor analysis of a table."""

from typing import ClassVar

import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.units import Units, moments
from abpkit.learning.start import Guesses
from abpkit.media.arrays import Array
from abpkit.media.tables.medium import Tables
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.recipes.demo import patterns
from abpkit.recipes.recipe import FAST, PAPER_SHORT, Defaults, Made, Order, Recipe
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import ColumnProcess
from abpkit.runtime.limits import check_output
from abpkit.synthesis.sampling import Synthesizer


class Linear(Recipe):
    name = "linear"
    medium = Tables()
    process = ColumnProcess()
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "linear", "prior": "gaussian", "latent_dim": 10}
        | {"sigma": 0.5, "learn_sigma": True, "robustness": 0.0}
        | {"sampler": "hmc", "step_size": 0.5, "temperature": 1.0}
        | {"learning_rate": 1e-2, "weight_decay": 0.0, "batch_size": 256}
        | {"inference_steps": 50, "averaged_steps": 100, "updates": 2000, "minutes": 3},
        "paper": PAPER_SHORT | {"generator": "linear", "latent_dim": 10},
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        table = patterns.readings(600, 12, default_rng(0))
        return "12 gauges that follow 3 hidden causes", (table > 0) if discrete else table

    def units(self, run: Run, problem: Problem, guesses: Guesses) -> Units:
        known = problem.evidence(guesses.sample)
        centre, spread = moments(known, run.shard.group)
        if not problem.observation.sensor.direct:  # Guesses span less than the signals do.
            return Units.spread_about(centre, spread)
        extremes = torch.stack(known.values.where(known.observed, centre).aminmax(dim=0)).cpu()
        bounds = torch.stack(torch.cat(run.shard.group.all_gather(extremes)).aminmax(dim=0))
        return Units.spread_about(centre, spread, bounds)

    def detail_sigma(self, problem: Problem) -> Tensor | None:
        likelihood, direct = problem.observation.likelihood, problem.observation.sensor.direct
        return likelihood.sigma if direct and isinstance(likelihood, DefaultLikelihood) else None

    def emit(self, run: Run, outputs: Tensor, rng: torch.Generator) -> Tensor:
        """The noise is part of each column's spread."""
        observation = run.model.observation
        if not observation.sensor.direct:
            return super().emit(run, outputs, rng)
        return observation.likelihood.sample(outputs.to(run.model.runtime.device), rng)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        count = order.count or min(len(run.record.names), 1000)
        check_output(count, *run.record.shape)
        latents = run.model.draw(count, rng) if order.latents is None else order.latents
        rows = synthesizer.decode(latents, rng)
        return Made(rows.numpy(), [rows])
