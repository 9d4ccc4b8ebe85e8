"""The paper's two steps, for any differentiable generator."""

from dataclasses import dataclass

from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.core.noise import normal
from abpkit.core.posterior import Point
from abpkit.data.measurements import Measurements
from abpkit.inference.chains import Chains, Minibatch
from abpkit.inference.posterior import Penalty
from abpkit.learning.optimiser import Optimiser
from abpkit.runtime.distributed import Group


@dataclass(frozen=True)
class BackPropagation(Steps[tuple[Minibatch, Tensor]]):
    """The steps for the examples and the latents in `chains`. `langevin_steps` is the paper's l.

    short_run: each visit starts from N(0, I), and not where the last one ended.
    """

    chains: Chains
    langevin_steps: int
    optimiser: Optimiser
    group: Group
    penalty: Penalty | None = None
    learns_noise: bool = False
    short_run: bool = False

    def infer(self, visit: Visit) -> tuple[Minibatch, Tensor]:
        """Inferential back-propagation: l Langevin steps from the current Z (equation 5)."""
        self.chains.model.train()
        batch = self.chains.minibatch(visit.rows, visit.seed)
        return batch, self.moved(batch, visit.holds)

    def moved(self, batch: Minibatch, holds: bool = False) -> Tensor:
        """A minibatch's Z after its Langevin steps, unless the visit `holds` it still."""
        latents = self.chains.latents[batch.posterior.rows]
        if self.short_run:
            latents = normal(latents, batch.rng)
        steps = self.langevin_steps - batch.sampler.reuses_learning_pass
        return latents if holds else batch.run(latents, steps)

    def learn(self, visit: Visit, inferred: tuple[Minibatch, Tensor]) -> Energy:
        """Learning back-propagation: W ← W + γ L'(W) at those Z (equation 6)."""
        batch, latents = inferred
        point = self.back_propagate(batch, latents, visit.holds)
        self.optimiser.step(visit)
        if self.learns_noise and not visit.holds:
            self.learn_noise(point.prediction, batch.posterior.measurements)
        return Energy(point.data_energy, self.n_observed(visit.rows))

    def back_propagate(self, batch: Minibatch, latents: Tensor, holds: bool = False) -> Point:
        """Leave the gradient in each weight's `.grad`, and keep the minibatch's new Z."""
        point = batch.posterior.learn(latents, batch.rng, self.penalty)
        if batch.sampler.reuses_learning_pass and not holds:
            latents, _ = batch.step(latents, point)
        self.chains.latents[batch.posterior.rows] = latents
        return point

    def n_observed(self, rows: Tensor) -> float:
        counts = self.chains.measurements.counts
        return float(counts[rows % len(counts)].sum())

    def learn_noise(self, prediction: Tensor, known: Measurements) -> None:
        likelihood = self.chains.observation.likelihood
        likelihood.fit(prediction, known)
        learned = [buffer for buffer in likelihood.buffers() if buffer.is_floating_point()]
        self.group.sum_in_place(learned, 1 / self.group.size)

    def settle(self, last: bool) -> None:
        # Each process has its own batch statistics.
        self.group.broadcast_state(self.chains.model.generator)

    def carried(self) -> dict[str, Tensor]:
        return self.optimiser.tensors()
