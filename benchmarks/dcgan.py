"""The DCGAN of Radford et al. (2015) for 64×64 pictures, trained for a fixed time."""

import itertools
import time

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

LATENT_DIM, BATCH = 100, 64


def _networks(width: int) -> tuple[nn.Module, nn.Module]:
    widths = [8 * width, 4 * width, 2 * width, width]
    up = [nn.Linear(LATENT_DIM, 16 * widths[0]), nn.Unflatten(1, (widths[0], 4, 4))]
    for above, below in itertools.pairwise([*widths, 3]):
        up += [nn.BatchNorm2d(above), nn.ReLU(True), nn.ConvTranspose2d(above, below, 4, 2, 1)]
    down = [nn.Conv2d(3, width, 4, 2, 1), nn.LeakyReLU(0.2, True)]
    for below, above in itertools.pairwise(widths[::-1]):
        down += [nn.Conv2d(below, above, 4, 2, 1), nn.BatchNorm2d(above), nn.LeakyReLU(0.2, True)]
    networks = nn.Sequential(*up, nn.Tanh()), nn.Sequential(*down, nn.Conv2d(widths[0], 1, 4))
    for layer in itertools.chain(*networks):
        if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.02)
    return tuple(network.to(memory_format=torch.channels_last) for network in networks)


def train_and_sample(
    pictures: Tensor, minutes: float, count: int, width: int, rate: float
) -> tuple[Tensor, int]:
    """Samples like [count, 3, 64, 64] pictures on [0, 1], and how many steps were taken."""
    torch.manual_seed(0)
    generator, critic = _networks(width)
    rules = [
        torch.optim.Adam(n.parameters(), rate, (0.5, 0.999), fused=True)
        for n in (generator, critic)
    ]
    real = (2 * pictures - 1).contiguous(memory_format=torch.channels_last)
    end, steps = time.perf_counter() + 60 * minutes, 0
    while time.perf_counter() < end:
        fake = generator(torch.randn(BATCH, LATENT_DIM))
        scores = critic(real[torch.randint(len(real), (BATCH,))]), critic(fake.detach())
        (softplus(-scores[0]) + softplus(scores[1])).mean().backward()
        rules[1].step()
        softplus(-critic(fake)).mean().backward(inputs=list(generator.parameters()))
        rules[0].step()
        for rule in rules:
            rule.zero_grad()
        steps += 1
    with torch.no_grad():
        samples = [generator(part) for part in torch.randn(count, LATENT_DIM).split(250)]
    return (torch.cat(samples) + 1) / 2, steps
