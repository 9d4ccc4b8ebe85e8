"""Algorithm 1 of the paper, in minibatches. Every model and preset trains here."""

import math
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.chains import Chains
from abpkit.learning.optimiser import Optimiser
from abpkit.learning.preconditioning import calibrate, calibration_is_due
from abpkit.model.model import Model
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import derive_seed


class Trainer:
    """Alternates inferential and learning back-propagation. It sees only measurements."""

    def __init__(self, model: Model, store: Store) -> None:
        self.model, self.settings, self.record = model, model.settings, model.record
        self.optimiser, self.team = Optimiser(model), model.share.team
        self.chains = Chains(
            model,
            model.observation,
            store,
            model.latents,
            model.share.keys(self.settings.copies).to(model.latents.device),
            self.settings.sampler,
            self.settings.step_size,
            model.curvature,
            _visits_in_step(model) if self.team.size > 1 else None,
        )
        seen = min(self.record.share_measured, 1) if model.medium.axes == 2 else 1
        # It grows with the data's own pull on f, and is gone when nothing is missing.
        self.smoothing = self.settings.smoothing * seen * (1 - seen) / self.settings.sigma
        self.steps_a_round = len(self.chains.batches())
        self.epochs_a_round = self.settings.copies if self.settings.altered else 1

    def step(self, rows: Tensor, hold: bool = False) -> Tensor:
        """Visit one minibatch, and return its energy for each observed value."""
        sampler = self.chains.sampler(rows, derive_seed(self.settings.seed, self.record.step))
        posterior, placed = sampler.posterior, sampler.posterior.neighbours.index
        latents = self.model.latents[placed]

        # (1) Inferential back-propagation: Langevin steps from where Z last stood (equation 5).
        if not hold:
            latents = sampler.before_learning(latents, self.settings.steps)

        # (2) Learning back-propagation: move W along the gradient at those Z (equation 6).
        point = posterior.at(latents, learning=True, smoothing=self.smoothing)
        self.optimiser.step(len(rows), self.done)

        if not hold:
            self.model.latents[placed] = sampler.after_learning(point)
            if self.settings.learn_sigma:
                self._learn_noise(point.prediction, posterior.measurements)
        return point.data_energy.sum() / posterior.measurements.counts.sum().clamp(min=1)

    def _learn_noise(self, prediction: Tensor, measurements: Measurements) -> None:
        likelihood = self.model.observation.likelihood
        likelihood.fit(prediction, measurements)
        learned = [buffer for buffer in likelihood.buffers() if buffer.is_floating_point()]
        self.team.sum_in_place(learned, 1 / self.team.size)

    def run(self) -> Iterator[Tensor]:
        """Train until the budget is spent. Between steps, the model is fit to save and resume."""
        record, started = self.record, time.perf_counter() - self.record.seconds
        while self.done < 1:
            rounds, visited = divmod(record.step, self.steps_a_round)
            order = self.team.stream(self.settings.seed, "order", rounds)
            for rows in self.chains.batches(order)[visited:]:
                self.model.train()
                if self.calibrates_next:
                    calibrate(self.model)
                energy = self.step(rows, self.holds)
                record.step += 1
                record.epochs = record.step * self.epochs_a_round / self.steps_a_round
                record.seconds = self.team.greatest(time.perf_counter() - started)
                yield energy
                if self.done >= 1:
                    break

    @property
    def holds(self) -> bool:
        """Whether Z is still held where it started, for W to catch up."""
        return self.settings.tuned and self.done < self.settings.hold

    @property
    def calibrates_next(self) -> bool:
        return self.settings.tuned and not self.holds and calibration_is_due(self.record)

    @property
    def done(self) -> float:
        """The share of the budget that is spent."""
        settings, record = self.settings, self.record
        return max(
            record.epochs / (settings.epochs or torch.inf),
            record.step / (settings.updates or torch.inf),
            record.seconds / 60 / (settings.minutes or torch.inf),
        )


def _visits_in_step(model: Model) -> int:
    """Every process gives a part of each minibatch, so their number changes no schedule."""
    settings, share = model.settings, model.share
    visits = math.ceil(settings.copies * share.total / settings.batch_size)
    if share.team.greatest(len(model.latents) < visits):
        raise AbpError(
            f"--batch-size: {settings.batch_size} is too few for {share.team.size} processes to "
            f"share. Give {2 * share.team.size} or more, or start fewer."
        )
    return visits
