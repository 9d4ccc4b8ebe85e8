"""The stages that learn the linear factor model of a series of maps."""

from dataclasses import dataclass

import torch

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import FactorSteps
from abpkit.core.factors.model import FactorModel
from abpkit.core.loop import Trainer
from abpkit.data.store import Store
from abpkit.data.units import Units, moments
from abpkit.kinds.maps.factors import (
    KNOWN_FACTORS,
    ONLY_WEIGHTS,
    MapFactors,
    OtherPixelSteps,
    principal_factors,
)
from abpkit.kinds.maps.mosaic import Mosaic
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget, Rounds
from abpkit.learning.stage import Stage
from abpkit.methods.run import Run
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Split

USUAL_EPOCHS = 20


@dataclass(frozen=True)
class FactorLearning:
    """factors: those of the pixels that are learned from. whole: those of all pixels."""

    run: Run
    factors: MapFactors
    whole: MapFactors

    def _keep(self, learned: FactorModel) -> None:
        self.run.model.latents.copy_(learned.latents)
        self.factors.set_weights(learned.weights, self.factors.ever_observed)

    def _initialise(self, store: Store) -> None:
        """Z starts at the principal components, and W where those put it."""
        model = self.run.model
        units = Units.spread_about(*moments(store[:], self.run.shard.group))
        model.generator.set_units(units.centre, units.unit)
        model.observation.start_noise(self.run.settings.sigma, units.unit)
        for weight in model.generator.parameters():
            weight.zero_()
        start = self.factors.on(store)
        inferred = start.latents[:, KNOWN_FACTORS:]
        rng = stream(self.run.settings.seed, "pca")
        components = principal_factors(start, inferred.shape[1], rng)
        inferred[:, : components.shape[1]] = components
        assert start.dates is not None
        model.prior.fit_in_time(start.latents, start.dates)
        Trainer(FactorSteps(start, self._keep), ONLY_WEIGHTS).finish()
        self.summarise()

    def summarise(self) -> None:
        layer = self.whole.layer
        self.run.summary.pca_mean = layer.bias.clone()
        self.run.summary.pca_basis = torch.linalg.qr(layer.weight).Q.T.half()

    def main_stage(self, split: Split) -> Stage:
        settings = self.run.settings
        store = split.shown.store
        if not self.run.course.main.step:
            self._initialise(store)
        steps = FactorSteps(self.factors.on(store, self.run.model.latents), self._keep)
        budget = Budget(settings.epochs or settings.updates or USUAL_EPOCHS)
        return Stage(steps, self.run.schedule(MAIN, budget, share=0.3))

    def other_pixels_stage(self, mosaic: Mosaic, split: Split) -> Stage:
        """The weights of the pixels outside the mosaic, given its Z."""
        whole = self.whole
        rounds = Rounds(steps=len(whole.bands(len(split.whole))))
        schedule = self.run.schedule("other pixels", Budget(epochs=1), 0.4, rounds)
        sample = infer_factors(self.factors.on(split.shown.store, self.run.model.latents))
        others = whole.ever_observed & ~mosaic.within(whole.ever_observed)
        return Stage(OtherPixelSteps(whole, sample, split.whole, others), schedule)
