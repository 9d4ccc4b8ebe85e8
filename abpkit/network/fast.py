"""`--preset fast`. docs/architecture.md gives the reason for each difference from the paper."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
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
from abpkit.network.paper import Paper
from abpkit.network.recoverer import (
    Inference,
    LinearModel,
    PosteriorMean,
    PosteriorMode,
    Recoverer,
)
from abpkit.network.residual import KrigedResidual
from abpkit.network.starts import FromMode, FromNearest, FromRegression, from_zero
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Problem

MAX_DRIFT = 0.5  # It keeps a stale preconditioner from throwing Z far.
CATCHING_UP = 3  # With many copies, each Z was last moved some time before training ended.
GUESSING, SETTLING = 8, 6  # Passes to fit Z to a guess at the gaps, and steps to leave that behind.


class Fast(Paper):
    optimiser = ScheduledAdamW
    shows_spread = True
    adds_detail = True
    renormalises = False  # Z is standardised, so draws are like it.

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
        run = self.run
        sample = guesses.sample
        mean = run.summary.pca_mean
        basis = run.summary.pca_basis
        if self._is_augmented:
            mirrored = mirroring_helps(sample, stream(self.settings.seed, "mirror"))
            run.record.mirrored = run.shard.group.broadcast(mirrored)
            place = torch.arange(len(sample), device=sample.device)
            keys = place % self.settings.copies * run.shard.total + place
            mean, basis = self.method.components(
                self.augmentation.apply(sample, keys), "altered pca"
            )
        start_latents(self.model, guesses, self.augmentation, mean, basis.float())

    def _extras(self, problem: Problem, schedule: Schedule) -> list[Extra]:
        prior = self.model.prior
        reframes = self.model.generator.reframes
        # A prior of its own shape would mean something else in another frame, unless refitted.
        is_refitted = prior.learns_online and overrides(prior, "fit")
        suits_any_frame = is_refitted or not overrides(prior, "gradient", "energy")
        calibrating = Preconditioner
        if reframes and prior.aligns_factors:
            calibrating = Aligning
        elif reframes and suits_any_frame:
            calibrating = Whitening
        (fitting,) = super()._extras(problem, schedule)
        during, after = (fitting, Extra()) if prior.learns_online else (Extra(), fitting)
        batch_size = self.settings.batch_size
        frugal = self.settings.augmented
        return [calibrating(self.model, problem.store, schedule, batch_size, frugal, during), after]

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        model = self.model.eval()
        settings = self.settings
        dynamics = replace(self.dynamics, sampler=Gradient) if problem.complete else self.dynamics
        curvature = self._curvature(problem)
        inference = Inference(model, problem, self.run.summary, dynamics, curvature, seed)
        linear = self.method.linear_model() if problem.observation.sensor.direct else None
        recoverer = Recoverer(
            inference,
            start=partial(from_zero, inference),
            burn_in=settings.inference_steps,
            catching_up=CATCHING_UP * self._is_augmented,
            estimate=PosteriorMean(inference, settings.averaged_steps, not problem.complete),
            combine=None if problem.complete else self._kriged_residual(problem, linear),
        )
        if model.latents.ndim > 2:  # No one training example is near a whole field.
            return recoverer
        nearest = FromNearest(inference, self.augmentation.lifelike(model.latents))
        recoverer = replace(recoverer, start=nearest)
        search = self._search(problem.observation)
        if model.prior.couples_examples:
            return recoverer
        if problem.complete:
            if linear and not self._is_augmented and not model.generator.logits:
                recoverer = replace(recoverer, start=FromRegression(inference, model.latents))
            mode = PosteriorMode(inference, search, settings.averaged_steps)
            return replace(recoverer, estimate=mode)
        if linear is None:
            return recoverer

        # From further off, Z would fit the gaps' edges at any price.
        def guess(known: Measurements) -> Measurements:
            return Measurements(linear.fill(known))

        start = FromMode(inference, nearest, search, GUESSING, guess)
        return replace(recoverer, start=start, burn_in=SETTLING)

    def _kriged_residual(self, problem: Problem, linear: LinearModel | None) -> KrigedResidual:
        mean = self.run.summary.mean_signal(self.model.generator)
        residual = self.method.residual(problem.store, problem.observation)
        return KrigedResidual(residual, linear or (lambda known: mean), mean)

    def _search(self, observation: Observation) -> MapSearch:
        likelihood = observation.likelihood
        factor = self.method.sharpening
        if not isinstance(likelihood, DefaultLikelihood):
            return MapSearch(observation)
        sharper = Observation(observation.sensor, likelihood.sharpened(factor), observation.spec)
        return MapSearch(sharper, factor)

    def _curvature(self, problem: Problem) -> Tensor:
        model = self.model
        observation = problem.observation
        trained = self.model.observation
        alike = observation.likelihood is trained.likelihood and observation.sensor.direct
        return model.curvature if observation is trained or alike else self.probe(problem)

    def probe(self, problem: Problem) -> Tensor:
        """The curvature under another observation model than training had."""
        rng = stream(self.settings.seed, "probe")
        size = self.settings.batch_size
        return diagonal_bound(
            gauss_newton(self.model, problem.observation, problem.store, size, rng)
        )
