"""The paper's recipe in plain PyTorch, with nothing of abpkit: what speed is measured against."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn

LATENT_DIM, BATCH, STEPS, STEP_SIZE, SIGMA = 100, 64, 30, 0.3, 0.3
CHANNELS = (512, 256, 128, 64, 3)


def network() -> nn.Module:
    layers = [nn.Linear(LATENT_DIM, CHANNELS[0] * 16), nn.Unflatten(1, (CHANNELS[0], 4, 4))]
    for above, below in itertools.pairwise(CHANNELS):
        layers += [nn.BatchNorm2d(above), nn.LeakyReLU(0.2, inplace=True)]
        layers += [nn.ConvTranspose2d(above, below, 5, 2, 2, 1)]
    for layer in layers:
        if isinstance(layer, nn.Linear | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.005)
    return nn.Sequential(*layers, nn.Tanh())


def operations(pictures: int) -> float:
    """Floating-point operations in an epoch, with every convolution done directly."""
    forward = 2 * LATENT_DIM * CHANNELS[0] * 16
    for level, (above, below) in enumerate(itertools.pairwise(CHANNELS)):
        forward += 2 * 25 * above * below * (4 << level) ** 2
    return pictures * forward * (2 * STEPS + 3)


def langevin(
    energy: Callable[[Tensor], Tensor], latents: Tensor, steps: int, size: float
) -> Tensor:
    for _ in range(steps):
        latents = latents.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(energy(latents), latents)
        latents = latents - size**2 / 2 * (gradient + latents) + size * torch.randn_like(latents)
    return latents.detach()


class Trainer:
    """pictures: [count, 3, 64, 64] on [-1, 1]."""

    def __init__(self, pictures: Tensor, compiled: bool = False, autocast: bool = False) -> None:
        self.pictures, self.network = pictures, network().to(pictures.device)
        self.latents = pictures.new_zeros(len(pictures), LATENT_DIM)
        self.optimiser = torch.optim.SGD(self.network.parameters(), 1e-4, 0.5, weight_decay=1e-4)

        def energy(latents: Tensor, pictures: Tensor) -> Tensor:
            with torch.autocast(pictures.device.type, torch.bfloat16, enabled=autocast):
                outputs = self.network(latents)
            return (outputs.float() - pictures).square().sum() / (2 * SIGMA**2)

        self.energy = torch.compile(energy) if compiled else energy

    def epoch(self, steps: int = STEPS) -> None:
        for rows in torch.randperm(len(self.pictures)).split(BATCH):
            pictures = self.pictures[rows]
            self.network.requires_grad_(False)
            self.latents[rows] = latents = langevin(
                lambda z, y=pictures: self.energy(z, y), self.latents[rows], steps, STEP_SIZE
            )
            self.network.requires_grad_(True)
            (self.energy(latents, pictures) / len(rows)).backward()
            for weight in self.network.parameters():
                weight.grad /= (weight.grad.abs().max() / 30).clamp(min=1)
            self.optimiser.step()
            self.optimiser.zero_grad()
