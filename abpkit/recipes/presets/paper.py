"""`--preset paper`: the method as published. The other presets say how they differ from it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from abpkit.data.store import Store
from abpkit.inference.chains import Chains, Dynamics
from abpkit.inference.samplers import SAMPLERS
from abpkit.learning.algorithm import Trainer
from abpkit.learning.augmentation import Augmentation
from abpkit.learning.extras import Extra, NoiseLearning, PriorFitting
from abpkit.learning.optimiser import ClippedMomentum, Optimiser
from abpkit.learning.schedule import Budget, Schedule
from abpkit.learning.start import Guesses
from abpkit.model.modules import ModuleGenerator
from abpkit.model.prior import Prior, overrides
from abpkit.recipes.run import Run
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, PosteriorMean, Recoverer, Recovery, Tick
from abpkit.recovery.starts import from_noise
from abpkit.recovery.summary import fit_pca
from abpkit.recovery.uncertainty import Completer, GaussianCompleter
from abpkit.recovery.validation import SHRINKAGES, TRUSTS, Calibration, Validation
from abpkit.runtime.errors import blaming
from abpkit.runtime.seeds import stream
from abpkit.synthesis.sampling import Synthesizer, in_float32

TEST_STEP = 0.05
_FEWEST_EXAMPLES = 200  # The decay that fewer would ask for leaves nothing of W.


class Paper:
    """adapter: what a user's own module becomes. shows_spread: in a preview."""

    optimiser: type[Optimiser] = ClippedMomentum
    adapter = ModuleGenerator
    shows_spread = False

    def __init__(self, run: Run) -> None:
        self.run, self.settings, self.model, self.recipe = run, run.settings, run.model, run.recipe

    @property
    def dynamics(self) -> Dynamics:
        settings, prior = self.settings, self.model.prior
        acting = Prior() if prior.learns_online else prior  # The paper fits it only afterwards.
        sampler, size = SAMPLERS[settings.sampler], settings.batch_size
        return Dynamics(sampler, acting, settings.step_size, settings.temperature, size)

    @cached_property
    def augmentation(self) -> Augmentation:
        return self.recipe.augmentation(self.run)

    @contextmanager
    def studying(self, store: Store) -> Iterator[tuple[Run, Store]]:
        """The run to train and its measurements. They may be a sample, which teaches this run."""
        yield self.run, store

    def parts(self, problem: Problem) -> list[slice]:
        """The examples, in pieces to recover."""
        return self.run.parts(len(problem.store))

    def hold_out(self, problem: Problem, share: float, seed: int) -> Holdout | None:
        holdout = problem.hold_out(share, stream(seed, "held back")) if share else None
        if holdout and (self.model.prior.couples_examples or problem.process.sequential):
            holdout = holdout.with_neighbours(problem.store.shard.total)
        return holdout and holdout.within(problem.store.shard)

    def initialise(self, problem: Problem) -> None:
        """Set a new model up from its measurements."""
        run, generator, store = self.run, self.model.generator, problem.store
        run.shard.group.broadcast_state(generator)  # A user's module starts as chance has it.
        run.shard.group.broadcast_state(self.model.prior)
        fill, values = self.recipe.first_guess(run, problem), math.prod(run.record.shape)
        guesses = Guesses(store, run.parts(len(store)), fill, values)
        units = self.recipe.units(run, problem, guesses)
        generator.set_units(units.centre, units.unit)
        run.summary.bounds = units.bounds
        self.model.observation.start_noise(self.settings.sigma, generator.unit)
        if self.model.observation.sensor.direct:
            with blaming(f"--obs {self.settings.obs}"):
                self.model.observation.likelihood.estimate(store[:: -(-len(store) // 32)])
            run.shard.group.broadcast_state(self.model.observation.likelihood)
        run.summary.pca_mean, run.summary.pca_basis = self._components(guesses.sample, "pca")
        self._start_latents(guesses)

    def _components(self, signals: Tensor, label: str) -> tuple[Tensor, Tensor]:
        """Of several processes, the root gives them."""
        found = fit_pca(self.model.generator, signals, stream(self.settings.seed, label))
        mean, basis = self.run.shard.group.broadcast(found)
        return mean.to(signals.device), basis.to(signals.device)

    def _start_latents(self, guesses: Guesses) -> None:
        """They stay at zero."""

    def trainer(self, problem: Problem) -> Trainer:
        run, settings, model, group = self.run, self.settings, self.model, self.run.shard.group
        keys = run.shard.keys(settings.copies).to(model.runtime.device)
        examples = problem.store, model.latents, keys
        moves = self.dynamics, model.curvature, self.augmentation.undoing(keys)
        chains = Chains(model, model.observation, *examples, *moves)
        rounds = self.augmentation.epochs_a_round
        schedule = Schedule(chains, self.budget, run.state, rounds, settings.seed, group)
        decay = settings.weight_decay + settings.weight_prior / max(
            run.shard.total, _FEWEST_EXAMPLES
        )
        optimiser = self.optimiser(model, settings.learning_rate, decay, group)
        optimiser.restore(run.moments)
        extras = self._extras(problem, schedule)
        if settings.learn_sigma:
            extras.append(NoiseLearning(model.observation.likelihood, group))
        return Trainer(
            chains, settings.steps, optimiser, schedule, extras, self.recipe.penalty(run)
        )

    @property
    def budget(self) -> Budget:
        return Budget(self.settings.epochs, self.settings.minutes, self.settings.updates)

    def _extras(self, problem: Problem, schedule: Schedule) -> list[Extra]:
        if not overrides(self.model.prior, "fit"):
            return [Extra()]
        return [PriorFitting(self.model, self.augmentation.lifelike, self.run.shard)]

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        model, dynamics = self.model.eval(), replace(self.dynamics, step_size=TEST_STEP)
        inference = Inference(model, problem, self.run.summary, dynamics, model.curvature, seed)
        estimate = PosteriorMean(inference, self.settings.averaged_steps, not problem.complete)
        start = partial(from_noise, inference)
        return Recoverer(
            inference, start, self.settings.inference_steps, 0, estimate, problem.impose
        )

    def completer(self, inference: Inference) -> Completer:
        if inference.problem.observation.likelihood.logits:
            return Completer(inference)
        sigma = self.recipe.detail_sigma(inference.problem)
        return GaussianCompleter(inference, self.run.calibration, sigma)

    def validate(
        self, shown: Problem, holdout: Holdout | None, store: Store, tick: Tick
    ) -> Evaluation | None:
        """Calibrate on the values that `shown` lacks of `store`, and score there."""
        if holdout is None:
            return None
        known, held = shown.store[holdout.rows], holdout.values(store)
        recoverer = self.recoverer(shown, self.settings.seed)
        validation = Validation(recoverer, self.run.calibration, known, held)
        recovery, without = self._choose(validation, self.model.latents[holdout.rows])
        if validation.has_enough:
            self.completer(recoverer.inference).calibrate(validation, recovery)
        scorer = Scorer(shown, self.run.summary)
        scorer.add_held_back(
            known, recovery, held, (shown.baseline, simple := shown.simple_fill(known))
        )
        # The other choices were made to suit f(Z), so without it the baseline may do better.
        gain = validation.gain(recovery, without.signals, simple)
        return replace(scorer.result(), generator_gain=gain)

    def _choose(self, validation: Validation, trained: Tensor) -> tuple[Recovery, Recovery]:
        problem = validation.problem
        vars(self.run.calibration).update(vars(Calibration()))  # Not what an earlier ending chose.
        blend = {"trust": TRUSTS, "shrinkage": SHRINKAGES, "length": problem.process.lengths}
        return validation.choose(trained, nugget=problem.nuggets, **blend)

    def fit_finishing(self, store: Store, generated: Tensor) -> None:
        """The paper's samples are f(Z) alone."""

    def synthesizer(self, from_prior: bool = True) -> Synthesizer:
        generator, emit = in_float32(self.model.generator), partial(self.recipe.emit, self.run)
        size = self.settings.batch_size
        plain = self.recipe.synthesizer(self.model, generator, self.run.finishing, emit, size)
        return plain.renormalised() if from_prior else plain
