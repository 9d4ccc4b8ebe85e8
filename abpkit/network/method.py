"""A network that is trained by back-propagation, with a Gaussian process for what it misses."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.data.units import Units
from abpkit.learning.algorithm import Trainer
from abpkit.learning.augmentation import Augmentation
from abpkit.learning.schedule import Budget
from abpkit.learning.single_step import SingleStep
from abpkit.learning.start import Guesses
from abpkit.learning.stopping import EarlyStopping
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order
from abpkit.model.generator import in_float32
from abpkit.model.modules import evaluating
from abpkit.model.observation import Observation
from abpkit.model.posterior import Penalty
from abpkit.network.completions import Completer, GaussianCompleter
from abpkit.network.fast import Fast
from abpkit.network.paper import Paper
from abpkit.network.recoverer import Inference, LinearModel, Recovery
from abpkit.network.residual import NUGGETS, Residual
from abpkit.network.sampling import Synthesizer
from abpkit.network.wrapped import Wrapped
from abpkit.runtime.progress import Report, unreported
from abpkit.signals.processes import Process
from abpkit.validation.calibration import Calibration
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import like_the_gaps, same_in_every_example

PRESETS: dict[str, type[Paper]] = {"paper": Paper, "fast": Fast, "wrapped": Wrapped}
TRUSTS = (1.0, 0.8, 0.6, 0.3, 0.0)
SHRINKAGES = (0.0, 0.25, 0.5, 0.75)
RUINED = 1.5  # So many times the error of the mean signal.


class NetworkMethod(Method):
    """A subclass supplies `process`, `units` and `sample`. The preset chooses the parts.

    independent: the examples can be recovered a part at a time.
    sharpening: with the default likelihood, modes are sought with so much less σ.
    n_previewed: how many samples a preview shows.
    """

    process: ClassVar[Process] = Process()
    synthesizer_class: ClassVar[type[Synthesizer]] = Synthesizer
    usual_spread = 1.5
    independent = False
    sharpening = 1.0
    n_previewed = 16

    def units(self, problem: Problem, guesses: Guesses) -> Units:
        """Those of the signals, as far as the measurements tell."""
        raise NotImplementedError

    def linear_model(self) -> LinearModel | None:
        """One that can guess at gaps without the network."""
        return None

    def augmentation(self) -> Augmentation:
        return Augmentation()

    def penalty(self) -> Penalty | None:
        return None

    def detail_sigma(self, problem: Problem) -> Tensor | None:
        """Each channel's, if what f misses is nothing but the likelihood's noise."""
        return None

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        """Add to some f(Z), on the CPU, what a sample has besides."""

    def emit(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        """The sample for some f(Z)."""
        observation = self.model.observation
        return observation.quantise(observation.likelihood.mean(outputs))

    @property
    def preset(self) -> Paper:
        return PRESETS[self.run.settings.preset](self)

    def residual(self, store: Store, observation: Observation) -> Residual:
        return Residual(self.process, observation, store, self.run.record.shape)

    def problem(self, store: Store, observation: Observation) -> Problem:
        run = self.run
        generator = self.model.generator
        metric = Metric(
            observation,
            reported_unit=run.medium.error_unit(run.record.facts),
            bounded=run.medium.bounded,
            group=store.shard.group,
        )
        if self.process.has_units:  # These are the generator's own, which it sets in place.
            metric = replace(metric, unit=generator.unit, centre=generator.centre)
        residual = self.residual(store, observation)
        scales = (1.0, 1.0) if observation.likelihood.logits else (0.0, math.inf)
        problem = Problem(store, metric, [residual.peer()], residual.fill, scales=scales)
        if not observation.sensor.direct:
            withhold = partial(same_in_every_example, signal_size=math.prod(run.record.shape))
            return replace(problem, withhold=withhold, keeps_observed=False, scored=None)
        if store.masks is not None:
            return replace(problem, withhold=like_the_gaps)
        return _complete(problem)

    def stages(self, split: Split) -> Iterator[Trainer]:
        if not self.preset.trains:
            self.preset.initialise(split.shown)
            return
        yield self.network_stage(split)
        self.choose_blend(split)

    def network_stage(self, split: Split, share: float = 1.0) -> Trainer:
        """share: of what is left of `--minutes`."""
        if not self.run.course.main.step:
            self.preset.initialise(split.shown)
        trainer = self.preset.trainer(split.shown, share)
        if split.judge is None or not self.run.settings.stops_early:
            return trainer
        stopping = EarlyStopping(trainer.schedule, partial(self._error, split.judge), 40)
        return replace(trainer, extras=[*trainer.extras, stopping])

    def _error(self, judge: Judge) -> float:
        model = self.model
        with evaluating(model):
            outputs = model.generator(model.latents[judge.rows])
        return judge.total_error(model.observation.likelihood.mean(outputs))

    def choose_blend(self, split: Split) -> None:
        """How a recovery combines f(Z) and the process, one setting at a time."""
        run = self.run
        judge = split.judge
        run.calibration = Calibration()  # Not what an earlier ending chose.
        if judge is None or not judge.has_enough:
            return
        recoverer = self.preset.recoverer(split.shown, run.settings.seed)
        generated = recoverer.infer(judge.known, self.model.latents[judge.rows])[1]
        choices = {
            "nugget": () if split.shown.observation.sensor.direct else NUGGETS,
            "trust": TRUSTS,
            "shrinkage": SHRINKAGES,
            "length": self.process.lengths,
        }
        for name, options in choices.items():
            settings = [replace(run.calibration, **{name: option}) for option in options]  # type: ignore[arg-type]
            candidates = ((x, recoverer.finish(judge.known, generated, x)) for x in settings)
            run.calibration = judge.best(candidates)[0] if settings else run.calibration

    def detail_stage(
        self, split: Split, fit: Callable[[Measurements, Tensor], object]
    ) -> Iterator[Trainer]:
        """Learn what to add to a sample, from the first examples and their f(Z)."""
        is_direct = self.model.observation.sensor.direct and not self.model.generator.logits
        if not (self.preset.adds_detail and is_direct):
            return
        shown = split.shown
        rows = self.parts(shown)[0]

        def generate() -> Tensor:
            recover = self.recover(shown, self.run.settings.seed, trained=True)
            return recover(rows, unreported).generated

        steps = SingleStep(generate, partial(fit, shown.store[rows]))
        yield Trainer(steps, self.schedule("grain", Budget(updates=1)))

    def parts(self, problem: Problem) -> list[slice]:
        if self.independent and not self.model.prior.couples_examples:
            return chunks(len(problem.store), math.prod(self.run.record.shape))
        return super().parts(problem)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        recoverer = self.preset.recoverer(problem, seed)
        completer = self.completer(recoverer.inference)
        calibration = self.run.calibration

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            start = self.model.latents[rows] if trained else None
            latents, expected = recoverer.infer(known, start, report)
            mean = recoverer.finish(known, expected, calibration)
            recovery = Recovery(latents, problem.observation.quantise(expected), mean)
            distrustful = replace(calibration, trust=0.0)
            return Estimate(
                mean,
                latents,
                recovery.generated,
                recoverer.anomaly_scores(known, latents),
                draws=partial(completer, known, recovery),
                without_generator=partial(recoverer.finish, known, expected, distrustful),
            )

        return recover

    def completer(self, inference: Inference) -> Completer:
        problem = inference.problem
        if problem.observation.likelihood.logits:
            return Completer(inference)
        residual = self.residual(problem.store, problem.observation)
        sigma = self.detail_sigma(problem)
        return GaussianCompleter(inference, residual, self.run.calibration, sigma)

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        """Whether f(Z) fits the first examples far worse than the mean signal does."""
        # The mean of one or two examples is nearly as good as the examples themselves.
        if self.run.shard.total <= 2:
            return False
        known = problem.store[: len(first.generated)]
        mean = self.run.summary.mean_signal(self.model.generator).expand_as(first.generated)
        on_known = Judge(problem.metric, torch.arange(len(known)), known, known)
        return on_known.total_error(first.generated) > RUINED * on_known.total_error(mean)

    def synthesizer(self, order: Order) -> Synthesizer:
        generator = in_float32(self.model.generator)
        add_detail = None if order.plain else self.add_detail
        batch_size = self.run.settings.batch_size
        synthesizer = self.synthesizer_class(
            self.model, generator, add_detail, self.emit, batch_size
        )
        is_from_prior = order.latents is None and order.interpolate is None
        return (
            synthesizer.renormalised()
            if is_from_prior and self.preset.renormalises
            else synthesizer
        )

    def preview(self, problem: Problem) -> Preview:
        return replace(
            super().preview(problem),
            draws_spread=self.run.medium.bounded and self.preset.shows_spread,
            samples=lambda rng: self.synthesizer(Order()).sample(self.n_previewed, rng),
        )


def _complete(problem: Problem) -> Problem:
    """Every value is observed. An input may still have gaps too fine for the model's size."""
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
