"""The paper's two steps, for any differentiable generator."""

from dataclasses import dataclass

from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.core.posterior import Point
from abpkit.inference.chains import Chains, Minibatch
from abpkit.inference.posterior import Penalty
from abpkit.learning.optimiser import Optimiser
from abpkit.runtime.distributed import Group


@dataclass(frozen=True)
class BackPropagation(Steps[tuple[Minibatch, Tensor]]):
    """The steps for the examples and the latents in `chains`. `langevin_steps` is the paper's l."""

    chains: Chains
    langevin_steps: int
    optimiser: Optimiser
    group: Group
    penalty: Penalty | None = None
    learns_noise: bool = False

    def infer(self, visit: Visit) -> tuple[Minibatch, Tensor]:
        """Inferential back-propagation: l Langevin steps from the current Z (equation 5)."""
        self.chains.model.train()
        batch = self.chains.minibatch(visit.rows, visit.seed)
        latents = self.chains.latents[batch.posterior.rows]
        steps = self.langevin_steps - batch.sampler.reuses_learning_pass
        return batch, latents if visit.holds else batch.run(latents, steps)

    def learn(self, visit: Visit, inferred: tuple[Minibatch, Tensor]) -> Energy:
        """Learning back-propagation: W ← W + γ L'(W) at those Z (equation 6)."""
        batch, latents = inferred
        point = batch.posterior.learn(latents, self.penalty)
        if batch.sampler.reuses_learning_pass and not visit.holds:
            latents, _ = batch.step(latents, point)
        self.optimiser.step(visit)
        self.chains.latents[batch.posterior.rows] = latents
        if self.learns_noise and not visit.holds:
            self._learn_noise(batch, point)
        counts = self.chains.measurements.counts
        return Energy(point.data_energy, float(counts[visit.rows % len(counts)].sum()))

    def _learn_noise(self, batch: Minibatch, point: Point) -> None:
        likelihood = self.chains.observation.likelihood
        likelihood.fit(point.prediction, batch.posterior.measurements)
        learned = [buffer for buffer in likelihood.buffers() if buffer.is_floating_point()]
        self.group.sum_in_place(learned, 1 / self.group.size)

    def settle(self, last: bool) -> None:
        # Each process has its own batch statistics.
        self.group.broadcast_state(self.chains.model.generator)

    def carried(self) -> dict[str, Tensor]:
        return self.optimiser.tensors()
