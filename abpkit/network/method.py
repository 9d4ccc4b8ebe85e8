"""A network that is trained by back-propagation, with a Gaussian process for what it misses."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.schedule import Budget
from abpkit.learning.single_step import SingleStep
from abpkit.learning.stage import Stage
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.network.completions import Completer, GaussianCompleter
from abpkit.network.drawing import signal_draws
from abpkit.network.network import Network
from abpkit.network.presets import preset_of, recoverer_of
from abpkit.network.recoverer import Inference, Recovery
from abpkit.network.residual import NUGGETS
from abpkit.network.sampling import Synthesizer, synthesizer_of
from abpkit.network.searching import Search
from abpkit.network.training import initialise, is_ruined, network_stage
from abpkit.runtime.generics import OptionsT, SchemaT
from abpkit.runtime.progress import Report, unreported
from abpkit.validation.calibration import Calibration
from abpkit.validation.judging import Metric
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import like_the_gaps, same_in_every_example

TRUSTS = (1.0, 0.8, 0.6, 0.3, 0.0)
SHRINKAGES = (0.0, 0.25, 0.5, 0.75)
# Blends are compared on the same values, so a few are enough to tell those that differ much.
BLEND_EXAMPLES = 40
BLEND_VALUES = 5000
BLEND_SHARE = 0.02  # Of many examples. A better choice is then worth the time that it takes.
BLEND_MARGIN = 0.005  # On so few, a smaller gain in the loss is mostly chance.


class NetworkMethod(Method[OptionsT, SchemaT]):
    """The method of a kind whose generator is a network.

    A subclass supplies `network` and `sample`. A preview shows `n_previewed` samples.
    """

    usual_spread = 1.5
    needs_an_adviser = True
    n_previewed = 16

    @property
    def network(self) -> Network:
        """The network as it stands, with what this kind knows of its signals."""
        raise NotImplementedError

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        """Add to some f(Z), on the CPU, what a sample has besides."""

    def emit(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        """The sample for some f(Z)."""
        observation = self.model.observation
        return observation.quantise(observation.likelihood.mean(outputs))

    def problem(self, store: Store, observation: Observation) -> Problem:
        run = self.run
        generator = self.model.generator
        metric = Metric(
            observation,
            reported_unit=self.network.run.schema.error_unit,
            bounded=run.medium.bounded,
            group=store.shard.group,
        )
        if self.network.process.has_units:  # These are the generator's own, which it sets in place.
            metric = replace(metric, unit=generator.unit, centre=generator.centre)
        residual = self.network.residual(store, observation)
        scales = (1.0, 1.0) if observation.likelihood.logits else (0.0, math.inf)
        problem = Problem(store, metric, [residual.peer()], residual.fill, scales=scales)
        if not observation.sensor.direct:
            withhold = partial(same_in_every_example, signal_size=math.prod(run.record.shape))
            return replace(problem, withhold=withhold, keeps_observed=False, scored=None)
        if store.masks is not None:
            return replace(problem, withhold=like_the_gaps)
        return _complete(problem)

    def stages(self, split: Split) -> Iterator[Stage]:
        initialise(self.network, split.shown)
        if preset_of(self.run).trains:
            yield network_stage(self.network, split)
            self.choose_blend(split)

    def choose_blend(self, split: Split) -> None:
        """Choose how a recovery combines f(Z) and the process, one setting at a time."""
        run = self.run
        judge = split.adviser
        run.calibration = Calibration()  # Not what an earlier ending chose.
        if judge is None or not judge.has_enough:
            return
        if self.network.independent and not self.model.prior.couples_examples:
            n_examples = max(BLEND_EXAMPLES, int(BLEND_SHARE * run.shard.total))
            judge = judge.thinned(n_examples, BLEND_VALUES)
        recoverer = recoverer_of(self.network, split.shown, run.settings.seed)
        known = judge.known
        if self.model.conditions is not None:
            known = replace(known, condition=self.model.conditions[judge.rows])
        generated = recoverer.infer(known, self.model.latents[judge.rows])[1]
        choices = {
            "nugget": () if split.shown.observation.sensor.direct else NUGGETS,
            "trust": TRUSTS,
            "shrinkage": SHRINKAGES,
            "length": self.network.process.lengths,
        }
        signals = None  # Those of the best blend so far.

        def blended(blend: Calibration) -> tuple[Calibration, Tensor]:
            if blend == run.calibration and signals is not None:
                return blend, signals
            return blend, recoverer.finish(judge.known, generated, blend)

        for name, options in choices.items():
            blends = [replace(run.calibration, **{name: option}) for option in options]  # type: ignore[arg-type]
            if blends:
                run.calibration, signals = judge.best(map(blended, blends), margin=BLEND_MARGIN)

    def detail_stage(
        self, split: Split, fit: Callable[[Measurements, Tensor], object]
    ) -> Iterator[Stage]:
        """Learn what to add to a sample, from the first examples and their f(Z)."""
        is_direct = self.model.observation.sensor.direct and not self.model.generator.logits
        if not (preset_of(self.run).adds_detail and is_direct):
            return
        shown = split.shown
        rows = self.parts(shown)[0]

        def generate() -> Tensor:
            recover = self.recover(shown, self.run.settings.seed, trained=True)
            return recover(rows, unreported).generated

        steps = SingleStep(generate, partial(fit, shown.store[rows]))
        yield Stage(steps, self.run.schedule("grain", Budget(updates=1)))

    def parts(self, problem: Problem) -> list[slice]:
        return self.network.parts(problem.store)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        search = Search(self.network, problem, seed, trained)
        recoverer = search.recoverer()
        inference = recoverer.inference
        completer = _completer(self.network, inference)
        calibration = self.run.calibration

        def recover(rows: Rows, report: Report) -> Estimate:
            found = search(rows, report)
            known, latents, expected = found.known, found.latents, found.expected
            mean = recoverer.finish(known, expected, calibration)
            recovery = Recovery(latents, problem.observation.quantise(expected), mean)
            draws = partial(completer, known, recovery)
            if problem.complete:
                draws = partial(signal_draws, inference, known, latents)
            distrustful = replace(calibration, trust=0.0)
            return Estimate(
                mean,
                latents,
                recovery.generated,
                recoverer.anomaly_scores(known, latents),
                draws=draws,
                without_generator=partial(recoverer.finish, known, expected, distrustful),
                condition=known.condition,
            )

        return recover

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        return is_ruined(self.run, problem, first)

    def synthesizer(self, order: Order) -> Synthesizer:
        """The maker of this kind's samples."""
        return synthesizer_of(self.run, order, self.emit, self.add_detail)

    def preview(self, problem: Problem) -> Preview:
        return replace(
            super().preview(problem),
            draws_spread=self.run.medium.bounded and preset_of(self.run).shows_spread,
            samples=lambda rng: self.synthesizer(Order()).sample(self.n_previewed, rng),
        )


def _completer(network: Network, inference: Inference) -> Completer:
    problem = inference.problem
    likelihood = problem.observation.likelihood
    if likelihood.logits:
        return Completer(inference)
    sigma = None
    is_direct = problem.observation.sensor.direct
    if network.noise_is_detail and is_direct and isinstance(likelihood, DefaultLikelihood):
        sigma = likelihood.sigma
    residual = network.residual(problem.store, problem.observation)
    return GaussianCompleter(inference, residual, network.run.calibration, sigma)


def _complete(problem: Problem) -> Problem:
    """The problem if every value is observed. An input may still have gaps finer than the model."""
    observation = problem.observation
    is_noisy = observation.likelihood.simulates or observation.likelihood.denoises
    finds_gaps = observation.sensor.finds_gaps

    def as_given(known: Measurements) -> Tensor:
        return known.values

    return replace(
        problem,
        peers=[Peer.simple("the noisy data", as_given)],
        plain=as_given,
        complete=True,
        keeps_observed=finds_gaps and not is_noisy,
        has_results=finds_gaps or is_noisy,
        scored=None,
    )
