"""With W fixed: infer latents, and from them recover the signals."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.chains import Chains, Dynamics
from abpkit.inference.map import MapSearch
from abpkit.model.model import GenerativeModel
from abpkit.model.prior import Neighbours
from abpkit.recovery.problems import Problem
from abpkit.recovery.summary import Summary
from abpkit.runtime.seeds import derive_seed

Tick = Callable[[float], object]  # Is told the share of one part's work that is done.


@dataclass(frozen=True)
class Recovery:
    """Latents, what the generator makes of them, and that plus what only Y can tell.

    spread: the signals' standard deviation, where that is known without drawing completions.
    """

    latents: Tensor
    generated: Tensor
    signals: Tensor
    spread: Tensor | None = None

    def __getitem__(self, rows: slice | Tensor) -> "Recovery":
        spread = None if self.spread is None else self.spread[rows]
        return Recovery(self.latents[rows], self.generated[rows], self.signals[rows], spread)

    def to(self, device: torch.device | str) -> "Recovery":
        return Recovery(**{k: x.to(device) for k, x in vars(self).items() if x is not None})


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
        observation, keys = self.problem.observation, example_keys(known)
        return Chains(self.model, observation, known, latents, keys, self.dynamics, self.curvature)

    def expected(self, outputs: Tensor) -> Tensor:
        """The signals that some f(Z) stand for."""
        return self.summary.clamp(self.problem.observation.likelihood.mean(outputs))

    def outputs(self, latents: Tensor) -> Tensor:
        return torch.cat(list(map(self.model.generator, latents.split(self.dynamics.batch_size))))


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

    def __call__(self, chains: Chains, burn_in: int, tick: Tick) -> Tensor:
        inference, sweeps = self.inference, burn_in + self.draws
        total, count = chains.latents.new_zeros(()), 1
        for sweep in range(sweeps):
            outputs = chains.sweep(derive_seed(inference.seed, "inference", sweep))
            if self.averages and sweep >= burn_in:
                total, count = total + inference.expected(outputs), count + 1
            tick((sweep + 1) / sweeps)
        return (total + inference.expected(inference.outputs(chains.latents))).div_(count)


@dataclass(frozen=True)
class PosteriorMode:
    """f at the MAP estimate of Z, after at least so many passes."""

    inference: Inference
    search: MapSearch
    passes: int

    def __call__(self, chains: Chains, burn_in: int, tick: Tick) -> Tensor:
        self.search(chains, max(burn_in, self.passes), tick)
        return self.inference.expected(self.inference.outputs(chains.latents))


@dataclass(frozen=True)
class Recoverer:
    """Recovers examples, a part of the data at a time. Only a prior can make them interact.

    start: the first Z of new examples, which `burn_in` steps follow.
    catching_up: the steps that follow a Z that training left.
    estimate: moves the chains, and gives f(Z). combine: adds what only Y can tell.
    """

    inference: Inference
    start: Callable[[Measurements], Tensor]
    burn_in: int
    catching_up: int
    estimate: PosteriorMean | PosteriorMode
    combine: Callable[[Measurements, Tensor], Tensor]

    def __call__(
        self, known: Measurements, trained: Tensor | None = None, tick: Tick = bool
    ) -> Recovery:
        """trained: the latents that training left for these examples, if it saw them."""
        return self.finish(known, *self.infer(known, trained, tick))

    def in_parts(
        self, store: Store, parts: list[slice], trained: Tensor | None
    ) -> Callable[[int, Tick], Recovery]:
        """A function that recovers any one of these parts, given its place among them."""
        return lambda index, tick: self(
            store[parts[index]], None if trained is None else trained[parts[index]], tick
        )

    def infer(
        self, known: Measurements, trained: Tensor | None = None, tick: Tick = bool
    ) -> tuple[Tensor, Tensor]:
        """The last Z, and the estimate of f(Z)."""
        latents = self.start(known) if trained is None else trained.clone()
        burn_in = self.burn_in if trained is None else self.catching_up
        return latents, self.estimate(self.inference.chains(known, latents), burn_in, tick)

    def finish(self, known: Measurements, latents: Tensor, generated: Tensor) -> Recovery:
        quantise = self.inference.problem.observation.quantise
        signals = self.inference.summary.clamp(self.combine(known, generated))
        return Recovery(latents, quantise(generated), quantise(signals))

    def anomaly_scores(self, known: Measurements, latents: Tensor) -> Tensor:
        """[examples]: -log p(Y, Z) for each value, over that of a perfect fit."""
        inference, observation = self.inference, self.inference.problem.observation
        likelihood, rows = observation.likelihood, torch.arange(len(known), device=latents.device)
        misfit = likelihood.energy(observation.sense(inference.outputs(latents), known), known)
        if not likelihood.logits:  # An energy may leave out terms that depend on Y alone.
            misfit = misfit - likelihood.energy(known.values, known).nan_to_num(0, 0, 0)
        surprise = inference.dynamics.prior.energy(latents, Neighbours(latents, rows))
        return misfit / known.counts.clamp(min=1) + surprise / known.values[0].numel()
