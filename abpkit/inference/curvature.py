"""How sharply the data's energy bends in Z: the Gauss-Newton matrix, from random probes."""

import math

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.model.likelihood import Likelihood
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation

PROBES = 384  # Latent vectors probed: a few for each of a hundred dimensions.
_NUDGE = 0.01


def _signs(like: Tensor, rng: torch.Generator) -> Tensor:
    """Random signs. Drawing is slow, so each number that is drawn gives eight."""
    count = like.numel()
    words = torch.randint(2**63 - 1, (math.ceil(count / 8),), generator=rng)
    bits = words.view(torch.uint8)[:count].to(like.device) & 1
    return (2.0 * bits - 1).view(like.shape)


def _hessian_diagonal(likelihood: Likelihood, prediction: Tensor, nudge: Tensor) -> Tensor:
    """The diagonal of the energy's Hessian in the prediction, where Y is as expected."""
    expected = Measurements(likelihood.quantise(likelihood.mean(prediction)))
    here = likelihood.energy_and_gradient(prediction, expected)[1]
    there = likelihood.energy_and_gradient(prediction + nudge, expected)[1]
    return ((there - here) / nudge).clamp(min=0)


def gauss_newton(
    model: GenerativeModel,
    observation: Observation,
    store: Store,
    batch_size: int,
    rng: torch.Generator,
    probes_a_factor: int = 4,
    repeats: int = 1,
) -> Tensor:
    """[latent_dim, latent_dim], averaged over examples and cells, with nothing hidden.

    store: it says how examples are acquired.
    """
    generator = model.generator
    cells = generator.interior(model.latents[:1])[0, 0].numel()
    probes = max(PROBES, probes_a_factor * generator.latent_dim)
    wanted = math.ceil(probes / cells / batch_size) * batch_size * repeats
    scale = 1.0 if generator.logits else generator.unit.mean() * observation.sensor.measurement_gain
    gradients = []
    for rows in torch.randint(len(model.latents), (wanted,), generator=rng).split(batch_size):
        with torch.enable_grad():
            inputs = model.inputs(rows).requires_grad_()
            prediction = observation.sense(generator(inputs), store[rows % len(store)])
        nudge = _NUDGE * scale * _signs(prediction, rng)
        hessian = _hessian_diagonal(observation.likelihood, prediction.detach(), nudge)
        (gradient,) = torch.autograd.grad(prediction, inputs, hessian.sqrt() * _signs(hessian, rng))
        gradient = gradient[:, : generator.latent_dim]
        gradients.append(generator.interior(gradient).movedim(1, -1).flatten(0, -2))
    vectors = torch.cat(gradients)
    return vectors.T @ vectors / len(vectors)


def diagonal_bound(matrix: Tensor) -> Tensor:
    """The smallest multiple of a matrix's diagonal that bends at least as much everywhere."""
    diagonal = matrix.diagonal().clamp(min=1e-12)
    scaled = matrix * torch.outer(diagonal.rsqrt(), diagonal.rsqrt())
    bound: Tensor = diagonal * torch.linalg.eigvalsh(scaled)[-1]
    return bound
