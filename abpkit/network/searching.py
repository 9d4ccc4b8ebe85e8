"""Recover an example from several chains: one for each missing label, restart or particle."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from abpkit.core.tensors import per_example
from abpkit.data.measurements import Measurements
from abpkit.methods.method import Rows
from abpkit.network.network import Network
from abpkit.network.presets import recoverer_of
from abpkit.network.recoverer import Recoverer
from abpkit.network.strategies import afresh
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import derive_seed
from abpkit.validation.problem import Problem


@dataclass(frozen=True)
class Found:
    """Some examples with no label missing, their last Z, and the estimate of their f(Z)."""

    known: Measurements
    latents: Tensor
    expected: Tensor

    def unless(self, is_beaten: Tensor, other: Self) -> "Found":
        """These findings, with another's for the examples where that has beaten them."""

        def chosen(own: Tensor, theirs: Tensor) -> Tensor:
            return theirs.where(per_example(is_beaten, own), own)

        known = self.known
        if known.condition is not None and other.known.condition is not None:
            known = replace(known, condition=chosen(known.condition, other.known.condition))
        return Found(
            known, chosen(self.latents, other.latents), chosen(self.expected, other.expected)
        )


@dataclass
class Search:
    """Infers the examples of a problem, which are those that the model learned from if `trained`.

    Of labels and of restarts, each example keeps the one with the least energy. Over particles,
    f(Z) is averaged.
    """

    network: Network
    problem: Problem
    seed: int
    trained: bool
    _recoverers: dict[tuple[int, int], Recoverer] = field(default_factory=dict)

    def recoverer(self, particle: int = 0, restart: int = 0) -> Recoverer:
        """The recoverer of one chain. Each has noise of its own."""
        key = particle, restart
        if key not in self._recoverers:
            seed = derive_seed(self.seed, "chain", *key) if any(key) else self.seed
            usual = recoverer_of(self.network, self.problem, seed)
            if not self.trained:  # A Z that the caller gives may be far from settled.
                steps = self.network.run.options
                is_set = steps.recovery_steps is not None
                usual = usual if is_set else replace(usual, catching_up=steps.inference_steps)
            self._recoverers[key] = afresh(usual, self.network) if restart else usual
        return self._recoverers[key]

    def __call__(self, rows: Rows, report: Report) -> Found:
        run = self.network.run
        known = self.problem.store[rows]
        if self.trained and run.model.conditions is not None:
            known = replace(known, condition=run.model.conditions[rows])
        first = self._particle(known, rows, 0, report)
        count = run.settings.particles
        others = (self._particle(first.known, rows, index).expected for index in range(1, count))
        return replace(first, expected=sum(others, first.expected) / count)

    def _particle(
        self, known: Measurements, rows: Rows, particle: int, report: Report = unreported
    ) -> Found:
        """The best that one particle finds, over its restarts and any missing labels."""

        def attempt(labelled: Measurements, restart: int) -> Found:
            start = None if restart else self._start(rows, particle)
            recoverer = self.recoverer(particle, restart)
            tell = report if labelled is known and not restart else unreported
            return Found(labelled, *recoverer.infer(labelled, start, tell))

        restarts = range(self.network.run.options.restarts)
        tries = itertools.product(with_each_label(known), restarts)
        return self._best(itertools.starmap(attempt, tries))

    def _start(self, rows: Rows, particle: int) -> Tensor | None:
        """The Z that training left or that the caller gave, if the chains go on from one."""
        run = self.network.run
        if not self.trained:
            given = run.given_latents
            return None if given is None else given[rows].to(run.model.runtime.device)
        if run.options.start == "prior":
            return None
        return run.model.latents.chunk(run.settings.particles)[particle][rows]

    def _best(self, candidates: Iterable[Found]) -> Found:
        remaining = iter(candidates)
        best = next(remaining)
        least = None
        for candidate in remaining:
            least = self._energies(best) if least is None else least
            energies = self._energies(candidate)
            best = best.unless(energies < least, candidate)
            least = least.fmin(energies)
        return best

    def _energies(self, found: Found) -> Tensor:
        """The energy -log p(Y, Z, C) of each example, up to a constant."""
        energies = self.recoverer().energies(found.known, found.latents)
        return energies - log_share(self.network, found.known)


def with_each_label(known: Measurements) -> Iterator[Measurements]:
    """The examples with each label in turn wherever one is missing. If none is, just themselves."""
    given = known.condition
    if given is None or not given.isnan().any():
        yield known
        return
    for label in torch.eye(given.shape[1], device=given.device):
        yield replace(known, condition=label.where(given.isnan(), given))


def log_share(network: Network, known: Measurements) -> Tensor | float:
    """The log of the share of training examples that have each example's label, if it has one."""
    run = network.run
    conditions = run.model.conditions
    labels = run.record.conditioning and run.record.conditioning.labels
    if known.condition is None or conditions is None or not labels:
        return 0.0
    counts = conditions.sum(0) + 1
    return known.condition @ (counts / counts.sum()).log()
