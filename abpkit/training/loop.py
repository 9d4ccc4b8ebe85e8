"""Algorithm 1 of the paper, in minibatches. Every model and preset trains here."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.chains import Chains
from abpkit.model import Model
from abpkit.randomness import derive_seed, stream
from abpkit.store import Store
from abpkit.training.calibration import calibrate, calibration_is_due
from abpkit.training.optimiser import Optimiser


class Trainer:
    """Alternates inferential and learning back-propagation. It sees only measurements."""

    def __init__(self, model: Model, store: Store) -> None:
        self.model, self.settings, self.record = model, model.settings, model.record
        self.optimiser = Optimiser(model)
        self.chains = Chains(
            model,
            model.observation,
            store,
            model.latents,
            torch.arange(len(model.latents), device=model.latents.device),
            self.settings.sampler,
            self.settings.step_size,
            model.curvature,
        )
        seen = min(self.record.share_measured, 1) if model.medium.axes == 2 else 1
        # It grows with the data's own pull on f, and is gone when nothing is missing.
        self.smoothing = self.settings.smoothing * seen * (1 - seen) / self.settings.sigma
        self.steps_a_round = len(self.chains.batches())
        self.epochs_a_round = self.settings.copies if self.settings.altered else 1

    def step(self, rows: Tensor, hold: bool = False) -> Tensor:
        """Visit one minibatch, and return its energy for each observed value."""
        sampler = self.chains.sampler(rows, derive_seed(self.settings.seed, self.record.step))
        posterior, latents = sampler.posterior, self.model.latents[rows]

        # (1) Inferential back-propagation: Langevin steps from where Z last stood (equation 5).
        if not hold:
            latents = sampler.before_learning(latents, self.settings.steps)

        # (2) Learning back-propagation: move W along the gradient at those Z (equation 6).
        point = posterior.at(latents, learning=True, smoothing=self.smoothing)
        self.optimiser.step(len(rows), self.done)

        if not hold:
            self.model.latents[rows] = sampler.after_learning(point)
            if self.settings.learn_sigma:
                posterior.observation.likelihood.fit(point.prediction, posterior.measurements)
        return point.data_energy.sum() / posterior.measurements.counts.sum().clamp(min=1)

    def run(self) -> Iterator[Tensor]:
        """Train until the budget is spent. Between steps, the model is fit to save and resume."""
        record, started = self.record, time.perf_counter() - self.record.seconds
        while self.done < 1:
            rounds, visited = divmod(record.step, self.steps_a_round)
            for rows in self.chains.batches(stream(self.settings.seed, "order", rounds))[visited:]:
                self.model.train()
                hold = self.settings.tuned and self.done < self.settings.hold
                if self.settings.tuned and not hold and calibration_is_due(record):
                    calibrate(self.model)
                energy = self.step(rows, hold)
                record.step += 1
                record.epochs = record.step * self.epochs_a_round / self.steps_a_round
                record.seconds = time.perf_counter() - started
                yield energy
                if self.done >= 1:
                    break

    @property
    def done(self) -> float:
        """The share of the budget that is spent."""
        settings, record = self.settings, self.record
        return max(
            record.epochs / (settings.epochs or torch.inf),
            record.step / (settings.updates or torch.inf),
            record.seconds / 60 / (settings.minutes or torch.inf),
        )
