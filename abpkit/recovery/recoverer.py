"""With W fixed: infer latents, and from them recover the signals."""

import copy
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.inference.chains import Chains
from abpkit.inference.curvature import diagonal_bound, gauss_newton
from abpkit.inference.map import find_mode
from abpkit.model.field import FieldGenerator
from abpkit.model.model import Model
from abpkit.model.observation import GaussianLikelihood, Observation
from abpkit.recovery.baselines import mean_signal
from abpkit.recovery.interpolation import Interpolator
from abpkit.runtime.seeds import derive_seed, stream
from abpkit_kernels import philox

CANDIDATES = 256  # Inference starts from the nearest of so many training examples.
PAPER_TEST_STEP = 0.05
CATCHING_UP = 3  # With many copies, each Z was last moved some time before training ended.
GUESSING, SETTLING = 8, 6  # Passes to fit Z to a guess at the gaps, and steps to leave that behind.
SHARPENING = 3.0  # A robust likelihood's mode is sought with so much less σ: nearly in L1.

Tick = Callable[[float], object]  # Is told the share of one part's work that is done.


@dataclass(frozen=True)
class Recovery:
    """Latents, what the generator makes of them, and that plus what only Y can tell."""

    latents: Tensor
    generated: Tensor
    signals: Tensor


def example_keys(measurements: Measurements) -> Tensor:
    """A key for each example's noise that depends on its values alone, not on its place."""
    digests = [zlib.crc32(values.numpy().tobytes()) for values in measurements.values.cpu()]
    return torch.tensor(digests, device=measurements.values.device)


class Recoverer:
    """Recovers examples, a part of the data at a time. Only a prior can make them interact.

    complete: nothing is missing anywhere, so each result is f of one Z.
    """

    def __init__(self, model: Model, observation: Observation, complete: bool, seed: int) -> None:
        self.model, self.observation = model.eval(), observation
        self.complete, self.seed = complete, seed

    def __call__(
        self, measurements: Measurements, start: Tensor | None = None, tick: Tick = bool
    ) -> Recovery:
        """start: the latents that training left for these examples, if it saw them."""
        latents, generated = self.infer(measurements, start, tick)
        signals = self.combine(measurements, generated)
        return Recovery(latents, self.observation.likelihood.quantise(generated), signals)

    def infer(
        self, measurements: Measurements, start: Tensor | None = None, tick: Tick = bool
    ) -> tuple[Tensor, Tensor]:
        """The last Z, and the mean of f over the last draws."""
        model, settings = self.model, self.model.settings
        if start is not None:
            burn_in = CATCHING_UP * (settings.altered and settings.copies > 1)
            latents = start.clone()
        elif self._has_guess and self._seeks_modes and not self.complete:
            burn_in, latents = SETTLING, self._latents_of_a_guess(measurements)
        else:
            burn_in, latents = settings.inference_steps, self._fresh_latents(measurements)
        chains = self.chains(measurements, latents)
        if self.complete and self._seeks_modes:
            self._find_modes(chains, max(burn_in, settings.averaged_steps), tick)
            burn_in = sweeps = 0
        else:
            sweeps = burn_in + settings.averaged_steps
        total, draws = latents.new_zeros(len(latents), *model.record.shape), 1
        for sweep in range(sweeps):
            outputs = self.sweep(chains, "inference", sweep)
            if sweep >= burn_in and not self.complete:
                total, draws = total.add_(self.expected(outputs)), draws + 1
            tick((sweep + 1) / sweeps)
        parts = latents.split(settings.batch_size)
        total += self.expected(torch.cat([model.generator(part) for part in parts]))
        return latents, total.div_(draws)

    def combine(self, measurements: Measurements, generated: Tensor) -> Tensor:
        """The recovery: f(Z), as far as it is trusted, and the interpolated residual."""
        signals = generated
        if self.complete:
            pass
        elif self.model.settings.tuned:
            model = self.model
            linear = model.low_rank(measurements) if self._has_guess else mean_signal(model)
            signals = self._interpolate(measurements, linear.lerp(generated, model.record.trust))
        elif self.observation.sensor.direct:
            signals = measurements.values.where(measurements.observed, generated)
        return self.observation.likelihood.quantise(self.model.clamp(signals))

    def expected(self, outputs: Tensor) -> Tensor:
        """The signals that some f(Z) stand for."""
        return self.model.clamp(self.observation.likelihood.mean(outputs))

    def chains(self, measurements: Measurements, latents: Tensor) -> Chains:
        settings = self.model.settings
        sampler = "gradient" if self.complete and settings.tuned else settings.sampler
        step_size = settings.step_size if settings.tuned else PAPER_TEST_STEP
        keys, curvature = example_keys(measurements), self._curvature
        return Chains(
            self.model, self.observation, measurements, latents, keys, sampler, step_size, curvature
        )

    def sweep(self, chains: Chains, *labels: object) -> Tensor:
        """Move every Z by one step, and return f of where each was."""
        outputs = torch.empty(0)
        for rows in chains.batches():
            sampler = chains.sampler(rows, derive_seed(self.seed, *labels))
            state, info = sampler.step(sampler.init(chains.latents[rows]))
            chains.latents[rows] = state.latents
            if not len(outputs):
                outputs = state.latents.new_empty(len(chains.latents), *info.start.output.shape[1:])
            outputs[rows] = info.start.output
        return outputs

    @cached_property
    def _interpolate(self) -> Interpolator:
        return Interpolator(self.observation.sensor, self.model.record.length, steered=True)

    @cached_property
    def _curvature(self) -> Tensor:
        model, observation, trained = self.model, self.observation, self.model.observation
        alike = observation.likelihood is trained.likelihood and observation.sensor.direct
        if not model.settings.tuned or observation is trained or alike:
            return model.curvature
        return diagonal_bound(
            gauss_newton(model, observation, stream(model.settings.seed, "probe"))
        )

    @property
    def _has_guess(self) -> bool:
        return self.model.low_rank.fitted and self.observation.sensor.direct

    @property
    def _seeks_modes(self) -> bool:
        model = self.model
        return model.settings.tuned and model.latents.ndim == 2 and not model.prior.couples_examples

    def _find_modes(self, chains: Chains, passes: int, tick: Tick) -> None:
        likelihood, sharpening = self.observation.likelihood, 1.0
        if type(likelihood) is GaussianLikelihood and self.model.medium.bounded:
            likelihood, sharpening = copy.copy(likelihood), SHARPENING
            likelihood._buffers = {"sigma": likelihood.sigma / sharpening}
        observation = Observation(self.observation.sensor, likelihood, self.observation.spec)
        chains = replace(chains, observation=observation, curvature=sharpening * chains.curvature)
        batches = chains.batches()
        for index, rows in enumerate(batches, start=1):
            posterior, variance = chains.posterior(rows), chains.stiffness(rows).reciprocal()
            chains.latents[rows] = find_mode(posterior, chains.latents[rows], variance, passes)
            tick(index / len(batches))

    def _latents_of_a_guess(self, measurements: Measurements) -> Tensor:
        """Start as training did. From further off, Z would fit the gaps' edges at any price."""
        filled = Measurements(self.model.low_rank.fill(measurements))
        chains = self.chains(filled, self._fresh_latents(filled))
        self._find_modes(chains, GUESSING, bool)
        return chains.latents

    def _fresh_latents(self, measurements: Measurements) -> Tensor:
        model, shape = self.model, self.model.generator.latent_shape
        if not model.settings.tuned:
            keys, seed = example_keys(measurements), derive_seed(self.seed, "start")
            return philox.normal(keys, model.latents[0].numel(), seed, 0).unflatten(1, shape)
        if isinstance(model.generator, FieldGenerator):
            return model.latents.new_zeros(len(measurements), *shape)
        latents, predictions, unit = self._candidates
        values, seen = (measurements.values / unit).flatten(1), measurements.observed.flatten(1)
        distance = seen.double() @ predictions.square().T - 2 * values.double() @ predictions.T
        return latents[distance.argmin(1)]

    @cached_property
    def _candidates(self) -> tuple[Tensor, Tensor, Tensor]:
        """Training latents, what the sensor would measure of them, and the unit of that."""
        model, size = self.model, self.model.settings.batch_size
        lifelike = model.lifelike_latents
        latents = lifelike[:: -(-len(lifelike) // CANDIDATES)]
        outputs: Iterator[Tensor] = map(model.generator, latents.split(size))
        predictions = torch.cat([self.observation.sensor(self.expected(f)) for f in outputs])
        by_column = model.medium.axes == 0 and self.observation.sensor.direct
        unit = model.generator.unit if by_column else predictions.new_ones(())
        return latents, (predictions / unit).flatten(1).double(), unit
