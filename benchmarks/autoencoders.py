"""The VAE (one draw) and the IWAE (several), with each trick that we found to help them."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from digit_set import LATENT_DIM, SIDE, decoder, jittered


@dataclass(frozen=True)
class Recipe:
    """jitter: the strength of augmentation. warm_up: the share of time until the KL is whole."""

    draws: int = 1
    jitter: float = 1.0
    batch_size: int = 100
    learning_rate: float = 2e-3
    weight_decay: float = 0.1
    warm_up: float = 0.2


def train_autoencoder(digits: Tensor, seconds: float, recipe: Recipe) -> nn.Module:
    """The decoder after so long. Only the observed pixels are scored, and the input is centred."""
    pixels = digits.nan_to_num()
    seen = (~digits.isnan()).float()
    mean = pixels.sum(0) / seen.sum(0)
    network = decoder()
    network[-1].bias.data = mean.logit(1e-3)
    encoder = nn.Sequential(
        *(nn.Linear(SIDE**2, 200), nn.SiLU(), nn.Linear(200, 200), nn.SiLU()),
        nn.Linear(200, 2 * LATENT_DIM),
    )
    weights = [*encoder.parameters(), *network.parameters()]
    options = {"betas": (0.9, 0.99), "weight_decay": recipe.weight_decay, "fused": True}
    optimiser = torch.optim.AdamW(weights, **options)
    both = torch.stack([pixels, seen], 1)
    began = time.perf_counter()
    updates = 0
    while (done := (time.perf_counter() - began) / seconds) < 1:
        updates += 1
        optimiser.param_groups[0]["lr"] = recipe.learning_rate * min(1, updates / 50, 2 - 2 * done)
        batch = both[torch.randint(len(both), (recipe.batch_size,))]
        y, observed = (jittered(batch, recipe.jitter) if recipe.jitter else batch).unbind(1)
        centre, log_spread = encoder((y - mean) * observed).chunk(2, 1)
        noise = torch.randn(recipe.draws, *centre.shape)
        z = centre + log_spread.exp() * noise
        misfit = functional.binary_cross_entropy_with_logits(
            network(z), y.expand(recipe.draws, -1, -1), observed, reduction="none"
        )
        divergence = (z.square() - noise.square()) / 2 - log_spread
        log_weights = -misfit.sum(2) - min(1, done / recipe.warm_up) * divergence.sum(2)
        optimiser.zero_grad()
        (-log_weights.logsumexp(0).mean()).backward()
        nn.utils.clip_grad_norm_(weights, 200.0)
        optimiser.step()
    return network
