"""Parts as a researcher would write them in a notebook."""

import torch
from torch import nn

from abpkit.plugin import Likelihood, Prior, Sensor


class Poisson(Likelihood):
    """Y is a count over `peak`, and so on the signal's scale."""

    def __init__(self, peak=20, simulates=False):
        super().__init__()
        self.peak, self.simulates = peak, simulates

    def energy(self, prediction, measurements):
        rate = self.peak * prediction.clamp(min=0) + 0.5
        cost = rate - self.peak * measurements.values * rate.log()
        return cost.where(measurements.observed, 0).flatten(1).sum(1)

    def sample(self, prediction, rng):
        counts = torch.poisson(self.peak * prediction.cpu().clamp(min=0) + 0.5, rng)
        return counts.to(prediction.device) / self.peak


class Shifted(Prior):
    """N(mean, I), whose mean is learned."""

    def prepare(self, layout, rng):
        self.mean = nn.Parameter(torch.zeros(layout.shape))

    def energy(self, latents, neighbours):
        return (latents - self.mean).square().sum(1) / 2

    def sample(self, shape, rng):
        return self.mean + torch.randn(shape, generator=rng)


class Scaled(Prior):
    """N(0, diag(scale²)), whose scales are learned."""

    def prepare(self, layout, rng):
        self.log_scale = nn.Parameter(torch.zeros(layout.shape))

    def energy(self, latents, neighbours):
        return ((latents / self.log_scale.exp()).square() / 2 + self.log_scale).sum(1)

    def sample(self, shape, rng):
        return self.log_scale.exp() * torch.randn(shape, generator=rng)


class Rolled(Sensor):
    """Each picture is seen rolled by an amount of its own, and without its last columns."""

    simulates = True

    def acquire(self, index, rng):
        return torch.randint(16, (), generator=rng)

    def forward(self, signals, shifts):
        return rolled(signals, shifts)


def rolled(signals, shifts):
    columns = (torch.arange(10, device=signals.device) + shifts[:, None]) % signals.shape[3]
    return signals.gather(3, columns[:, None, None].expand(*signals.shape[:3], -1))


def perceptron(latent_dim, outputs=(3, 16, 16), *last):
    layers = nn.Linear(latent_dim, 64), nn.ReLU(), nn.Linear(64, torch.Size(outputs).numel())
    return nn.Sequential(*layers, nn.Unflatten(1, outputs), *last)


def dcgan(latent_dim):
    """It takes Z as [batch, d, 1, 1], and ends in tanh."""
    return nn.Sequential(
        nn.ConvTranspose2d(latent_dim, 32, 4),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.ConvTranspose2d(32, 16, 4, 2, 1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.ConvTranspose2d(16, 3, 4, 2, 1),
        nn.Tanh(),
    )
