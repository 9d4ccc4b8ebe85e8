"""Factors that only add: non-negative factorisation, with a linear generator."""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import Neighbours, Prior, hookimpl

WALL, SOFTNESS = 8.0, 0.08  # The energy's slope below zero, and over how far it sets in.


class Nonnegative(Prior):
    """Exponential factors behind a soft wall at zero: amounts of parts, as in NMF."""

    aligns_factors = True

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return (latents + WALL * functional.softplus(-latents, 1 / SOFTNESS)).flatten(1).sum(1)

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return WALL * (-latents / SOFTNESS).sigmoid() - 1

    def curvature(self) -> float:
        return WALL / SOFTNESS / 4

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        return torch.empty(shape).exponential_(generator=rng)


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"nonnegative": Nonnegative}
