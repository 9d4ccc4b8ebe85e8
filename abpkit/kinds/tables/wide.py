"""A table with more columns than rows, as in omics: a linear factor model, by exact steps."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import FactorSteps
from abpkit.core.factors.model import FactorModel, Population
from abpkit.core.loop import Trainer, visits
from abpkit.data.measurements import Measurements
from abpkit.kinds.tables.given import as_rows, given_quantities
from abpkit.kinds.tables.method import TableMethod, standard_units
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Recover, Rows
from abpkit.methods.orders import Order
from abpkit.methods.run import Run
from abpkit.methods.summarising import summarise
from abpkit.model.mixture import Mixtures
from abpkit.runtime.progress import Report
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Estimate, Problem, Split

USUAL_EPOCHS = 40
REFITS = 4
POOLED_ROWS = 10  # A column's noise leans on that of all as on so many rows.


class Loadings(nn.Module):
    """Each feature's mean, its `weights` about that as [features, 1 + d], and its noise's σ²."""

    means: Tensor
    weights: Tensor
    noises: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("means", "weights", "noises"):
            self.register_buffer(name, torch.empty(0))


class WideTable(TableMethod):
    """The prior that all columns' loadings share shrinks away the factors that are not needed."""

    def __init__(self, run: Run) -> None:
        super().__init__(run, Mixtures())
        self.population = run.keep("population.", Population(run.settings.latent_dim))
        self.loadings = run.keep("loadings.", Loadings())
        # It gives the features themselves, where a network gives a likelihood's parameters.
        sizes = run.record.shape, run.settings.latent_dim
        self.model.generator.assemble(*sizes, logits=1, outputs=len(self.features))

    def _on(self, known: Measurements, latents: Tensor | None = None) -> FactorModel:
        values, seen = self.features.encode(known)
        if latents is None:
            latents = values.new_zeros(len(values), self.run.settings.latent_dim)
        centred = (values - self.loadings.means) * seen
        parts = centred, seen.float(), latents.clone(), self.loadings.weights, self.population
        return FactorModel(*parts, independent_values=math.inf)

    def _keep(self, model: FactorModel) -> None:
        loadings = self.loadings
        loadings.weights = model.weights
        squares = ((model.outputs - model.values) * model.seen).square().sum(0)
        pooled = POOLED_ROWS * self.population.noise
        loadings.noises = (squares + pooled) / (model.seen.sum(0) + POOLED_ROWS)
        self.model.latents[self.learned_rows(len(self.model.latents))] = model.latents
        self.model.generator.start_from(loadings.means + model.weights[:, 0], model.weights.T[1:])

    def _initialise(self, problem: Problem, known: Measurements) -> None:
        """Z and W start at the principal components."""
        self.means_and_modes.count(known, self.features)
        guesses = Guesses(problem.store, self.parts(problem), problem.plain, problem.store.size)
        summarise(self.run, guesses, standard_units(problem, guesses))
        values, seen = self.features.encode(known)
        self.loadings.means = (values * seen).sum(0) / seen.sum(0).clamp(min=1)
        centred = self._on(known).values
        size = self.run.settings.latent_dim
        axes = torch.linalg.eigh(centred @ centred.T).eigenvectors.flip(1)[:, :size]
        latents = functional.pad(axes, (0, size - axes.shape[1])) * math.sqrt(len(axes))
        self.loadings.weights = functional.pad(centred.T @ latents / len(axes), (1, 0))
        self._keep(self._on(known, latents))

    def stages(self, split: Split) -> Iterator[Stage]:
        known = split.shown.store[:]
        if not self.run.course.main.step:
            self._initialise(split.shown, known)
        latents = self.model.latents[self.learned_rows(len(self.model.latents))]
        budget = Budget(self.run.settings.epochs or USUAL_EPOCHS)
        steps = FactorSteps(self._on(known, latents), self._keep)
        yield Stage(steps, self.run.schedule(MAIN, budget))

    def _inferred(self, known: Measurements, refits: int = 0) -> FactorModel:
        """The posterior of some rows. With `refits`, W also learns what was withheld of them."""
        model = replace(self._on(known), known_noise=self.population.noise[None])
        steps = FactorSteps(model, fits_population=False)
        if refits:
            Trainer(steps, visits(refits)).finish()
        return infer_factors(steps.model)

    def _variances(self, model: FactorModel) -> Tensor:
        """[rows, features]: that of the noise, plus those of f from W and from Z."""
        assert model.latent_covariance is not None
        of_weights = (model.inputs @ self.population.doubt * model.inputs).sum(1, keepdim=True)
        of_latents = (model.weights @ model.latent_covariance * model.weights).sum(2)
        return self.loadings.noises + of_weights + of_latents

    def _drawn(self, known: Measurements, model: FactorModel, rng: torch.Generator) -> Tensor:
        assert model.latent_covariance is not None
        features = self.features
        device = known.values.device
        white = torch.randn(*model.latents.shape, 1, generator=rng).to(device)
        roots = torch.linalg.cholesky(model.latent_covariance[:, 1:, 1:])
        drawn = replace(model, latents=model.latents + (roots @ white)[..., 0])
        certain = replace(drawn, latent_covariance=0 * model.latent_covariance)
        expected = self.loadings.means + drawn.outputs
        noise = torch.randn(expected.shape, generator=rng).to(device)
        widening = self.run.calibration.spreads(known.values.shape[1]).to(device)
        numbers = features.numbers(noise * self._variances(certain).sqrt()) * widening
        numbers = (numbers + features.numbers(expected)).clamp(*features.likelihood.ends)
        chances = features.chances(expected, self.typical)
        races = -torch.rand(chances.shape, generator=rng).to(device).log()
        rows = features.likelihood.with_words(numbers, chances / races)
        return known.values.where(known.observed, rows)

    def _draws(
        self, known: Measurements, model: FactorModel, seed: int, count: int
    ) -> Iterator[Tensor]:
        return (self._drawn(known, model, stream(seed, "draw", index)) for index in range(count))

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        features = self.features
        likelihood = features.likelihood

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            is_whole_table = trained and len(known.values) == len(self.model.latents)
            model = self._inferred(known, REFITS * is_whole_table)
            generated = features.best(self.loadings.means + model.outputs, self.typical)
            deviations = features.numbers(self._variances(model).sqrt())
            deviations = likelihood.plain(generated + deviations) - likelihood.plain(generated)
            return Estimate(
                known.values.where(known.observed & problem.keeps_observed, generated),
                model.latents,
                generated,
                anomaly=model.squared_errors() / model.seen.sum(1).clamp(min=1),
                draws=partial(self._draws, known, model, seed),
                expected_error=deviations.masked_fill(likelihood.is_word, torch.nan),
                without_generator=partial(problem.plain, known),
            )

        return recover

    def new_rows(self, order: Order, count: int, rng: torch.Generator) -> Tensor:
        if order.latents is not None:
            return self.decode(order.latents)
        quantities = given_quantities(self.recoding, order.given or {})
        given = Measurements.without(as_rows(self.recoding, quantities, count))
        given = given.to(self.model.runtime.device)
        return self._drawn(given, self._inferred(given), rng)

    def decode(self, latents: Tensor) -> Tensor:
        return self.features.best(self.model.generator(latents), self.typical)
