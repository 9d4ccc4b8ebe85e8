"""`--preset fast`. docs/architecture.md gives the reason for each difference from the paper."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.chains import Dynamics
from abpkit.inference.curvature import diagonal_bound, gauss_newton
from abpkit.inference.map import MapSearch
from abpkit.inference.samplers import Gradient
from abpkit.learning.augmentation import mirroring_helps
from abpkit.learning.extras import Extra
from abpkit.learning.optimiser import ScheduledAdamW
from abpkit.learning.preconditioning import Aligning, Preconditioner, Whitening
from abpkit.learning.schedule import Budget, Schedule
from abpkit.learning.start import Guesses, start_latents
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.model.prior import overrides
from abpkit.recipes.presets.paper import Paper
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, PosteriorMean, PosteriorMode, Recoverer
from abpkit.recovery.starts import FromMode, FromNearest, FromRegression, from_zero
from abpkit.recovery.validation import KrigedResidual
from abpkit.runtime.seeds import stream
from abpkit.synthesis.sampling import Synthesizer

MAX_DRIFT = 0.5  # It keeps a stale preconditioner from throwing Z far.
CATCHING_UP = 3  # With many copies, each Z was last moved some time before training ended.
GUESSING, SETTLING = 8, 6  # Passes to fit Z to a guess at the gaps, and steps to leave that behind.


class Fast(Paper):
    optimiser = ScheduledAdamW
    shows_spread = True

    @property
    def dynamics(self) -> Dynamics:
        return replace(super().dynamics, prior=self.model.prior, max_drift=MAX_DRIFT)

    @property
    def budget(self) -> Budget:
        return replace(super().budget, hold=self.settings.hold)

    @property
    def _is_augmented(self) -> bool:
        return self.settings.augmented and self.settings.copies > 1

    def _start_latents(self, guesses: Guesses) -> None:
        run, sample = self.run, guesses.sample
        mean, basis = run.summary.pca_mean, run.summary.pca_basis
        if self._is_augmented:
            mirrored = mirroring_helps(sample, stream(self.settings.seed, "mirror"))
            run.record.mirrored = run.shard.group.broadcast(mirrored)
            place = torch.arange(len(sample), device=sample.device)
            keys = place % self.settings.copies * run.shard.total + place
            mean, basis = self._components(self.augmentation.apply(sample, keys), "altered pca")
        start_latents(self.model, guesses, self.augmentation, mean, basis.float())

    def _extras(self, problem: Problem, schedule: Schedule) -> list[Extra]:
        prior, (fitting,) = self.model.prior, super()._extras(problem, schedule)
        # A prior of its own shape would mean something else in another frame, unless refitted.
        refitted = prior.learns_online and overrides(prior, "fit")
        free = self.model.generator.reframes and (
            refitted or not overrides(prior, "gradient", "energy")
        )
        during, after = (fitting, Extra()) if prior.learns_online else (Extra(), fitting)
        aligned = prior.aligns_factors and self.model.generator.reframes
        kind = Aligning if aligned else Whitening if free else Preconditioner
        return [kind(self.model, problem.store, schedule, self.settings.augmented, during), after]

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        model, settings, summary = self.model.eval(), self.settings, self.run.summary
        dynamics = replace(self.dynamics, sampler=Gradient) if problem.complete else self.dynamics
        inference = Inference(model, problem, summary, dynamics, self._curvature(problem), seed)
        recoverer = Recoverer(
            inference,
            partial(from_zero, inference),
            settings.inference_steps,
            CATCHING_UP * self._is_augmented,
            PosteriorMean(inference, settings.averaged_steps, averages=not problem.complete),
            problem.impose,
        )
        has_guess = summary.low_rank.fitted and problem.observation.sensor.direct
        if not problem.complete:
            mean = summary.mean_signal(model.generator)
            linear = summary.low_rank if has_guess else lambda known: mean
            recoverer = replace(
                recoverer, combine=KrigedResidual(problem, linear, mean, self.run.calibration)
            )
        if model.latents.ndim > 2:  # No one training example is near a whole field.
            return recoverer
        nearest = FromNearest(inference, self.augmentation.lifelike(model.latents))
        recoverer, search = replace(recoverer, start=nearest), self._search(problem.observation)
        if model.prior.couples_examples:
            return recoverer
        if problem.complete:
            if has_guess and not self._is_augmented and not model.generator.logits:
                recoverer = replace(recoverer, start=FromRegression(inference, model.latents))
            return replace(
                recoverer, estimate=PosteriorMode(inference, search, settings.averaged_steps)
            )
        if has_guess:  # From further off, Z would fit the gaps' edges at any price.
            start = FromMode(inference, nearest, search, GUESSING, self._guess)
            return replace(recoverer, start=start, burn_in=SETTLING)
        return recoverer

    def _guess(self, known: Measurements) -> Measurements:
        return Measurements(self.run.summary.low_rank.fill(known))

    def _search(self, observation: Observation) -> MapSearch:
        likelihood, factor = observation.likelihood, self.recipe.sharpening
        if not isinstance(likelihood, DefaultLikelihood):
            return MapSearch(observation)
        sharper = Observation(observation.sensor, likelihood.sharpened(factor), observation.spec)
        return MapSearch(sharper, factor)

    def _curvature(self, problem: Problem) -> Tensor:
        model, observation, trained = self.model, problem.observation, self.model.observation
        alike = observation.likelihood is trained.likelihood and observation.sensor.direct
        return model.curvature if observation is trained or alike else self.probe(problem)

    def probe(self, problem: Problem) -> Tensor:
        """The curvature under another observation model than training had."""
        rng, size = stream(self.settings.seed, "probe"), self.settings.batch_size
        return diagonal_bound(
            gauss_newton(self.model, problem.observation, problem.store, size, rng)
        )

    def fit_finishing(self, store: Store, generated: Tensor) -> None:
        if self.model.observation.sensor.direct and not self.model.generator.logits:
            self.recipe.fit_finishing(self.run, store, generated)

    def synthesizer(self, from_prior: bool = True) -> Synthesizer:
        return super().synthesizer(from_prior=False)  # Z is standardised, so draws are like it.
