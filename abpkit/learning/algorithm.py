"""Algorithm 1 of the paper, in minibatches. Every model and preset trains here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from abpkit.data.measurements import Measurements
from abpkit.inference.chains import Chains
from abpkit.learning.extras import Extra
from abpkit.learning.optimiser import Optimiser
from abpkit.learning.schedule import Schedule, Visit
from abpkit.model.posterior import Penalty, Point


@dataclass(frozen=True)
class Trainer:
    """Alternating back-propagation. It sees only measurements.

    chains: the examples Y, with their Z. steps: the number of Langevin steps, l.
    schedule: the learning iterations, up to T. extras: what a recipe does besides.
    """

    chains: Chains
    steps: int
    optimiser: Optimiser
    schedule: Schedule
    extras: Sequence[Extra] = ()
    penalty: Penalty | None = None

    def run(self) -> Iterator[tuple[Visit, Point]]:
        """Repeat until t = T. Between iterations, the model is fit to save and resume."""
        for visit in self.schedule:
            self.chains.model.train()
            for extra in self.extras:
                extra.before(visit)
            point, measurements = self.step(visit)
            for extra in self.extras:
                extra.after(visit, point, measurements)
            self.schedule.advance()  # t ← t + 1
            yield visit, point

    def step(self, visit: Visit) -> tuple[Point, Measurements]:
        sampler = self.chains.sampler(visit.rows, visit.seed, visit.sampler)

        # Inferential back-propagation: l Langevin steps from the current Z (equation 5).
        latents = sampler.before_learning(self.chains.latents[sampler.rows], self.steps)

        # Learning back-propagation: W ← W + γ L'(W) at those Z (equation 6).
        point = sampler.posterior.learn(latents, self.penalty)
        self.optimiser.step(visit)

        self.chains.latents[sampler.rows] = sampler.after_learning(point)
        return point, sampler.posterior.measurements
