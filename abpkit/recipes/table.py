"""A table of numbers, words and dates, with a likelihood for each column."""

from typing import Any, ClassVar, cast

import numpy as np
import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.data.units import UNBOUNDED, Units
from abpkit.learning.start import Guesses
from abpkit.media.formats import Facts
from abpkit.media.tables.columns import learned
from abpkit.media.tables.frames import match
from abpkit.media.tables.mixed import MixedTables, sample_frame
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.mixed import MixedLikelihood
from abpkit.model.observation import Observation
from abpkit.recipes.demo import patterns
from abpkit.recipes.recipe import FAST, Defaults, Made, Order, Recipe
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import ColumnProcess
from abpkit.recovery.tables import Imputation, TableSummary
from abpkit.runtime.errors import AbpError, unknown_name
from abpkit.runtime.limits import check_output
from abpkit.synthesis.sampling import Synthesizer


class Table(Recipe):
    name = "table"
    medium = MixedTables()
    process = ColumnProcess()
    options = ("types", "given")
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "vector", "prior": "gaussian", "obs": "masked:nan", "latent_dim": 12}
        | {"temperature": 1.0, "learning_rate": 1e-2, "weight_decay": 0.0, "weight_prior": 100}
        | {
            "batch_size": 1024,
            "epochs": 250,
            "updates": 1000,
            "inference_steps": 20,
            "averaged_steps": 40,
        }
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "made-up parcels", patterns.parcels(400, default_rng(0))

    def observe(self, observation: Observation, facts: Facts) -> None:
        if not (
            observation.sensor.direct and isinstance(observation.likelihood, DefaultLikelihood)
        ):
            raise AbpError(
                f"--obs {observation.spec}: --model table has a likelihood for each column. "
                "Use --model vector, or give a --type."
            )
        observation.likelihood = MixedLikelihood(learned(facts))

    def summary(self, shape: tuple[int, ...], latent_dim: int) -> TableSummary:
        return TableSummary()

    def pose(self, run: Run, observation: Observation, store: Store) -> Problem:
        summary = cast(TableSummary, run.summary)
        return Imputation(observation, self.process, run.model.generator, store, summary=summary)

    def units(self, run: Run, problem: Problem, guesses: Guesses) -> Units:
        ones = guesses.sample.new_ones(run.record.shape)  # The medium has standardised them.
        return Units(0 * ones, ones, UNBOUNDED.to(ones.device))

    def emit(self, run: Run, outputs: Tensor, rng: torch.Generator) -> Tensor:
        return run.model.observation.likelihood.sample(outputs.to(run.model.runtime.device), rng)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        count, facts = order.count or min(len(run.record.names), 1000), run.record.facts
        check_output(count, *run.record.shape)
        members = cast(TableSummary, run.summary).mixtures.members
        if order.given and not members:
            raise AbpError("--given: this table is too wide for it, or its run has not finished.")
        if order.latents is not None or not members:
            rows = synthesizer.decode(
                run.model.draw(count, rng) if order.latents is None else order.latents, rng
            )
        else:
            known = Measurements.without(_fixed(facts, order.given or {})).to(
                run.model.runtime.device
            )
            problem = cast(Imputation, run.problem(Store([known])))
            sizes = (
                part.stop - part.start
                for part in chunks(count, 1, min(-(-count // len(members)), 2048))
            )
            drawn = (
                problem.draw(
                    known[torch.zeros(size, dtype=torch.long)], members[n % len(members)], rng
                )
                for n, size in enumerate(sizes)
            )
            rows = torch.cat([part.cpu() for part in drawn])
        return Made(self.medium.arrange(rows, facts), [rows], sample_frame(rows, facts))


def _fixed(facts: Facts, given: Any) -> Tensor:
    """One row, with NaN wherever no value is given."""
    import pandas

    columns = learned(facts)
    names, row = [column.name for column in columns], torch.full((1, len(columns)), torch.nan)
    for (name, value), place in zip(given.items(), match(list(given), names), strict=True):
        if place is None:
            raise unknown_name("--given", name, names, "The columns")
        column = columns[place]
        quantity = column.quantities(pandas.Series([value]))
        if np.isnan(quantity[0]) and column.levels:
            raise unknown_name(f"--given {name}", str(value), map(str, column.levels))
        coded = column.encode(quantity)
        if np.isnan(quantity[0]) or not np.isclose(column.decode(coded), quantity, 1e-9)[0]:
            some = column.cells(np.array(column.values or [column.low, column.high]))
            raise AbpError(
                f"--given {name}={value}: the column holds no such value. "
                f"Give one like {(', ' if column.values else ' to ').join(map(str, some))}."
            )
        row[0, place] = float(coded[0])
    return row
