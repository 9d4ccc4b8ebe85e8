"""Fused kernels for alternating back-propagation, each beside its PyTorch twin.

`name.py` holds a twin, which defines the result and runs on any device. `name_triton.py` holds
the kernel and a launcher with the same signature. Only `triton_kernels()` imports Triton.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from abpkit_kernels import discrete, langevin, mixed, poisson, residual, var

__all__ = ["TWINS", "Kernels", "triton_kernels"]


@dataclass(frozen=True)
class Kernels:
    """One implementation of every fused operation."""

    name: str
    langevin_update: Callable[..., Tensor]
    masked_residual: Callable[..., tuple[Tensor, Tensor]]
    bernoulli_energy: Callable[..., tuple[Tensor, Tensor]]
    categorical_energy: Callable[..., tuple[Tensor, Tensor]]
    var_gradient: Callable[..., Tensor]
    poisson_energy: Callable[..., tuple[Tensor, Tensor]] = poisson.poisson_energy
    mixed_energy: Callable[..., tuple[Tensor, Tensor]] = mixed.mixed_energy


TWINS = Kernels(
    "torch",
    langevin.langevin_update,
    residual.masked_residual,
    discrete.bernoulli_energy,
    discrete.categorical_energy,
    var.var_gradient,
)


def triton_kernels() -> Kernels:
    """The Triton kernels. To interpret them, set TRITON_INTERPRET=1 before Triton is imported."""
    from abpkit_kernels import (
        discrete_triton,
        langevin_triton,
        mixed_triton,
        poisson_triton,
        residual_triton,
        var_triton,
    )

    return Kernels(
        "triton",
        langevin_triton.langevin_update,
        residual_triton.masked_residual,
        discrete_triton.bernoulli_energy,
        discrete_triton.categorical_energy,
        var_triton.var_gradient,
        poisson_triton.poisson_energy,
        mixed_triton.mixed_energy,
    )
