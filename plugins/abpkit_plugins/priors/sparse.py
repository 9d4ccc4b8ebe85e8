"""Heavy-tailed, independent factors: sparse coding, and with a linear generator ICA."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import Neighbours, Prior, hookimpl

RATE = math.sqrt(2)  # That of a Laplace distribution of unit variance.
ROUNDING = 0.2  # Of its corner at zero, which Langevin steps would jump over.


class Sparse(Prior):
    """Laplace factors, most of which are near zero: sparse coding, or independent components."""

    aligns_factors = True

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        corner = functional.softplus(latents, 2 / ROUNDING) + functional.softplus(
            -latents, 2 / ROUNDING
        )
        return RATE * corner.flatten(1).sum(1)

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return -RATE * (latents / ROUNDING).tanh()

    def curvature(self) -> float:
        return RATE / ROUNDING

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        first, second = torch.empty(2, *shape).exponential_(RATE, generator=rng)
        return first - second


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"sparse": Sparse}
