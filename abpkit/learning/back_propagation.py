"""The paper's two steps, for any differentiable generator."""

from dataclasses import dataclass

from torch import Tensor

from abpkit.inference.chains import Chains
from abpkit.inference.samplers import Held, Sampler
from abpkit.learning.algorithm import Energy, Steps
from abpkit.learning.optimiser import Optimiser
from abpkit.learning.schedule import Visit
from abpkit.model.posterior import Penalty, Point
from abpkit.runtime.distributed import Group


@dataclass(frozen=True)
class BackPropagation(Steps[tuple[Sampler, Tensor]]):
    """chains: the examples Y, with their Z. langevin_steps: the paper's l."""

    chains: Chains
    langevin_steps: int
    optimiser: Optimiser
    group: Group
    penalty: Penalty | None = None
    learns_noise: bool = False

    def infer(self, visit: Visit) -> tuple[Sampler, Tensor]:
        """Inferential back-propagation: l Langevin steps from the current Z (equation 5)."""
        self.chains.model.train()
        sampler = self.chains.sampler(visit.rows, visit.seed, Held if visit.holds else None)
        start = self.chains.latents[sampler.rows]
        return sampler, sampler.before_learning(start, self.langevin_steps)

    def learn(self, visit: Visit, inferred: tuple[Sampler, Tensor]) -> Energy:
        """Learning back-propagation: W ← W + γ L'(W) at those Z (equation 6)."""
        sampler, latents = inferred
        point = sampler.posterior.learn(latents, self.penalty)
        self.optimiser.step(visit)
        self.chains.latents[sampler.rows] = sampler.after_learning(point)
        if self.learns_noise and not visit.holds:
            self._learn_noise(sampler, point)
        counts = self.chains.measurements.counts
        return Energy(point.data_energy, float(counts[visit.rows % len(counts)].sum()))

    def _learn_noise(self, sampler: Sampler, point: Point) -> None:
        likelihood = self.chains.observation.likelihood
        likelihood.fit(point.prediction, sampler.posterior.measurements)
        learned = [buffer for buffer in likelihood.buffers() if buffer.is_floating_point()]
        self.group.sum_in_place(learned, 1 / self.group.size)

    def settle(self, last: bool) -> None:
        # Each process has its own batch statistics.
        self.group.broadcast_state(self.chains.model.generator)

    def carried(self) -> dict[str, Tensor]:
        return self.optimiser.tensors()
