"""`--preset paper`: the method as published. The other presets say how they differ from it."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from abpkit.inference.chains import Chains, Dynamics
from abpkit.inference.samplers import SAMPLERS
from abpkit.learning.algorithm import Trainer
from abpkit.learning.augmentation import Augmentation
from abpkit.learning.back_propagation import BackPropagation
from abpkit.learning.course import MAIN
from abpkit.learning.extras import Extra, PriorFitting
from abpkit.learning.optimiser import ClippedMomentum, Optimiser
from abpkit.learning.schedule import Budget, Schedule, ShuffledRounds
from abpkit.learning.start import Guesses
from abpkit.model.modules import ModuleGenerator
from abpkit.model.prior import Prior, overrides
from abpkit.network.recoverer import Inference, PosteriorMean, Recoverer
from abpkit.network.starts import from_noise
from abpkit.validation.problem import Problem

if TYPE_CHECKING:
    from abpkit.network.method import NetworkMethod

TEST_STEP = 0.05
FEWEST_EXAMPLES = 200  # The decay that fewer would ask for leaves nothing of W.


class Paper:
    """adapter: what a user's own module becomes. trains: its weights. shows_spread: in a preview.

    adds_detail: samples have more than f(Z). renormalises: see `Synthesizer.renormalised`.
    """

    optimiser: type[Optimiser] = ClippedMomentum
    adapter = ModuleGenerator
    trains = True
    shows_spread = False
    adds_detail = False
    renormalises = True

    def __init__(self, method: "NetworkMethod") -> None:
        self.method = method
        self.run = method.run
        self.settings = method.run.settings
        self.model = method.model

    @property
    def dynamics(self) -> Dynamics:
        settings = self.settings
        # The paper fits such a prior only afterwards.
        prior = Prior() if self.model.prior.learns_online else self.model.prior
        sampler = SAMPLERS[settings.sampler]
        return Dynamics(
            sampler, prior, settings.step_size, settings.temperature, settings.batch_size
        )

    @property
    def budget(self) -> Budget:
        return Budget(self.settings.epochs, self.settings.minutes, self.settings.updates)

    @cached_property
    def augmentation(self) -> Augmentation:
        return self.method.augmentation()

    def initialise(self, problem: Problem) -> None:
        """Set a new model up from its measurements."""
        group = self.run.shard.group
        group.broadcast_state(self.model.generator)  # A user's module starts as chance has it.
        group.broadcast_state(self.model.prior)
        linear = self.method.linear_model()
        fill = linear.fill if linear else problem.plain
        size = math.prod(self.run.record.shape)
        guesses = Guesses(problem.store, self.method.parts(problem), fill, size)
        self.method.summarise(problem, guesses, self.method.units(problem, guesses))
        self._start_latents(guesses)

    def _start_latents(self, guesses: Guesses) -> None:
        """They stay at zero."""

    def trainer(self, problem: Problem, share: float) -> Trainer:
        settings = self.settings
        model = self.model
        group = self.run.shard.group
        keys = self.run.shard.keys(settings.copies).to(model.runtime.device)
        chains = Chains(
            model,
            model.observation,
            problem.store,
            model.latents,
            keys,
            self.dynamics,
            model.curvature,
            self.augmentation.undoing(keys),
        )
        n_examples = max(self.run.shard.total, FEWEST_EXAMPLES)
        decay = settings.weight_decay + settings.weight_prior / n_examples
        optimiser = self.optimiser(model, settings.learning_rate, decay, group)
        optimiser.restore(self.run.course.carried.get(MAIN, {}))
        penalty = self.method.penalty()
        steps = BackPropagation(
            chains, settings.steps, optimiser, group, penalty, settings.learn_sigma
        )
        rounds = ShuffledRounds(chains, self.augmentation.epochs_a_round, settings.seed, group)
        schedule = self.method.schedule(MAIN, self.budget, share, rounds)
        return Trainer(steps, schedule, self._extras(problem, schedule))

    def _extras(self, problem: Problem, schedule: Schedule) -> list[Extra]:
        if not overrides(self.model.prior, "fit"):
            return [Extra()]
        return [PriorFitting(self.model, self.augmentation.lifelike, self.run.shard)]

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        model = self.model.eval()
        dynamics = replace(self.dynamics, step_size=TEST_STEP)
        inference = Inference(model, problem, self.run.summary, dynamics, model.curvature, seed)
        estimate = PosteriorMean(inference, self.settings.averaged_steps, not problem.complete)
        start = partial(from_noise, inference)
        return Recoverer(inference, start, self.settings.inference_steps, 0, estimate)
