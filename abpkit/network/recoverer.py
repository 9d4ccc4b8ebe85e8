"""With W fixed: infer latents, and from them recover the signals."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.inference.chains import Chains, Dynamics
from abpkit.inference.map import MapSearch
from abpkit.inference.posterior import anomaly_scores, joint_energy
from abpkit.model.conditioning import joined
from abpkit.model.model import GenerativeModel
from abpkit.model.summary import Summary
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import derive_seed
from abpkit.validation.calibration import Calibration
from abpkit.validation.problem import Problem


class LinearModel(Protocol):
    """A model that tells the signals from their observed values, with no network."""

    def __call__(self, known: Measurements) -> Tensor:
        """The expected values of the signals."""

    def fill(self, known: Measurements) -> Tensor:
        """The same, corrected to keep what is observed."""


@dataclass(frozen=True)
class Recovery:
    """Latents, what the generator makes of them, and that plus what only Y can tell."""

    latents: Tensor
    generated: Tensor
    signals: Tensor


@dataclass(frozen=True)
class Inference:
    """What every way of inferring works with."""

    model: GenerativeModel
    problem: Problem
    summary: Summary
    dynamics: Dynamics
    curvature: Tensor
    seed: int

    def chains(self, known: Measurements, latents: Tensor) -> Chains:
        observation = self.problem.observation
        keys = example_keys(known)
        return Chains(self.model, observation, known, latents, keys, self.dynamics, self.curvature)

    def expected(self, outputs: Tensor) -> Tensor:
        """The signals that some f(Z) stand for."""
        return self.summary.clamp(self.problem.observation.likelihood.mean(outputs))

    def outputs(self, latents: Tensor, conditions: Tensor | None = None) -> Tensor:
        batches = joined(latents, conditions).split(self.dynamics.batch_size)
        return torch.cat(list(map(self.model.generator, batches)))

    def last_outputs(self, chains: Chains) -> Tensor:
        """The outputs f where some chains now stand."""
        return self.outputs(chains.latents, chains.measurements[:].condition)


def example_keys(known: Measurements) -> Tensor:
    """A key for each example's noise that depends on its values alone, not on its place."""
    digests = [zlib.crc32(values.numpy().tobytes()) for values in known.values.cpu()]
    return torch.tensor(digests, device=known.values.device)


@dataclass(frozen=True)
class PosteriorMean:
    """The mean of f over the last Z and, if `averages`, over so many draws before it."""

    inference: Inference
    draws: int
    averages: bool = True
    opposite: bool = False  # Whether the chains get the opposite of their usual noise.

    def __call__(self, chains: Chains, burn_in: int, report: Report) -> Tensor:
        inference = self.inference
        sweeps = burn_in + self.draws
        total = chains.latents.new_zeros(())
        count = 1
        for sweep in range(sweeps):
            outputs = chains.sweep(derive_seed(inference.seed, "inference", sweep), self.opposite)
            if self.averages and sweep >= burn_in:
                total = total + inference.expected(outputs)
                count = count + 1
            report((sweep + 1) / sweeps)
        return (total + inference.expected(inference.last_outputs(chains))).div_(count)


@dataclass(frozen=True)
class AntitheticMean:
    """The mean of f over two chains that start together, and get opposite noise.

    From the mode of a normal posterior their errors cancel, however slowly they mix.
    """

    one: PosteriorMean

    def __call__(self, chains: Chains, burn_in: int, report: Report) -> Tensor:
        twins = replace(chains, latents=chains.latents.clone())
        first = self.one(chains, burn_in, lambda done: report(done / 2))
        other = replace(self.one, opposite=True)
        second = other(twins, burn_in, lambda done: report((1 + done) / 2))
        return (first + second) / 2


@dataclass(frozen=True)
class PosteriorMode:
    """The output f at the MAP estimate of Z, after at least so many passes."""

    inference: Inference
    search: MapSearch
    passes: int

    def __call__(self, chains: Chains, burn_in: int, report: Report) -> Tensor:
        self.search(chains, max(burn_in, self.passes), report)
        return self.inference.expected(self.inference.last_outputs(chains))


@dataclass(frozen=True)
class Recoverer:
    """Recovers examples, a part of the data at a time. Only a prior can make them interact.

    start: the first Z of new examples, which `burn_in` steps follow.
    catching_up: the steps that follow a Z that training left.
    estimate: moves the chains, and gives f(Z). combine: adds more of Y than its observed values.
    """

    inference: Inference
    start: Callable[[Measurements], Tensor]
    burn_in: int
    catching_up: int
    estimate: Callable[[Chains, int, Report], Tensor]
    combine: Callable[[Measurements, Tensor, Calibration], Tensor] | None = None

    def infer(
        self, known: Measurements, trained: Tensor | None = None, report: Report = unreported
    ) -> tuple[Tensor, Tensor]:
        """The last Z, and the estimate of f(Z). trained: the Z that training left, if any."""
        latents = self.start(known) if trained is None else trained.clone()
        burn_in = self.burn_in if trained is None else self.catching_up
        return latents, self.estimate(self.inference.chains(known, latents), burn_in, report)

    def finish(self, known: Measurements, generated: Tensor, chosen: Calibration) -> Tensor:
        """The signals, from the estimate of f(Z)."""
        problem = self.inference.problem
        if self.combine is None:
            signals = problem.impose(known, generated)
        else:
            signals = self.combine(known, generated, chosen)
        return problem.observation.quantise(self.inference.summary.clamp(signals))

    def anomaly_scores(self, known: Measurements, latents: Tensor) -> Tensor:
        inference = self.inference
        observation = inference.problem.observation
        outputs = inference.outputs(latents, known.condition)
        return anomaly_scores(observation, inference.dynamics.prior, known, outputs, latents)

    def energies(self, known: Measurements, latents: Tensor) -> Tensor:
        """Each example's -log p(Y, Z), up to a constant."""
        inference = self.inference
        observation = inference.problem.observation
        outputs = inference.outputs(latents, known.condition)
        return joint_energy(observation, inference.dynamics.prior, known, outputs, latents)
