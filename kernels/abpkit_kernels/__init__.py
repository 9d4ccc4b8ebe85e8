"""Fused kernels for alternating back-propagation, each beside its PyTorch twin.

`name.py` holds a twin, which defines the result and runs on any device. `name_triton.py` holds
the kernel and a launcher with the same signature. Only `triton_kernels()` imports Triton.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from abpkit_kernels import dense, discrete, langevin, mixed, poisson, residual, var

__all__ = ["TWINS", "Kernels", "triton_kernels", "why_triton_fails"]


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
    dense_chain: Callable[..., Tensor] = dense.dense_chain

    def operations(self) -> dict[str, Callable[..., Any]]:
        """Each operation, by its name."""
        return {name: value for name, value in vars(self).items() if name != "name"}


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
        dense_triton,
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
        dense_triton.dense_chain,
    )


@functools.cache
def why_triton_fails(device: torch.device) -> str | None:
    """Only a launch shows whether there is a C compiler, a driver and a GPU that Triton knows."""
    try:
        values = torch.ones(1, 1, device=device)
        triton_kernels().masked_residual(values, values, None, values[0])
    except Exception as error:
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return None
