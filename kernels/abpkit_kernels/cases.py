"""Arguments of a usual size for every kernel, to compare it with its twin and to time it."""

import functools
import itertools
from typing import Any

import torch

SEED = 2**63 - 25  # As wide as a real one.
FACTORS = 20  # Of the dense generator.
HIDDEN = 128
COLUMNS = 20
CHAIN_STEPS = 30


def cases(
    device: str, batch: int = 64, side: int = 64, d: int = 100, chain_steps: int = CHAIN_STEPS
) -> dict[str, tuple[Any, ...]]:
    """Each kernel's arguments for a minibatch of pictures with d factors, or of rows."""
    rng = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=rng).to(device)

    arange = functools.partial(torch.arange, device=device)
    picture = (batch, 3, side, side)
    mask = normal(batch, 1, side, side) > 0
    bits = (normal(*picture) > 0).float()
    latents = normal(batch, d)
    draw = arange(batch), SEED, 2**32 + 1
    blocks = normal(3, d, d) / d

    # A row has ten columns of four words, and ten that are ordered.
    cells = (normal(batch, COLUMNS).abs() * 2).floor().clamp(max=3)
    bounds = torch.tensor([[0.5], [0], [3]], device=device).repeat(1, COLUMNS)
    columns = bounds, 4 * arange(COLUMNS + 1).clamp(max=10), arange(40) // 4, 4

    sizes = [(FACTORS, COLUMNS), *itertools.pairwise((FACTORS, HIDDEN, HIDDEN, COLUMNS))]
    layers = [x for n, m in sizes for x in (normal(m, n) / n**0.5, normal(m))]
    frame = normal(FACTORS, FACTORS) / FACTORS**0.5
    affine = [frame, normal(FACTORS), normal(COLUMNS), 1 + normal(COLUMNS) / 10]
    dense = normal(batch, FACTORS), cells, cells < 3, affine, layers, 1 + normal(COLUMNS).abs(), 0.5
    dense_step = normal(batch, FACTORS).abs() / 20
    return {
        "langevin_update": (latents, normal(batch, d), None, latents.square(), *draw, 0.3, 0.5),
        "masked_residual": (normal(*picture), bits, mask, normal(3).exp(), 3.0),
        "bernoulli_energy": (normal(*picture), bits, mask),
        "categorical_energy": (normal(batch, 8, *picture[1:]), bits, mask),
        "var_gradient": (latents, normal(2 * batch, d), 2 * arange(batch), blocks + blocks.mT),
        "poisson_energy": (normal(*picture), bits, mask, 20.0),
        "mixed_energy": (normal(batch, 80), cells, cells < 3, *columns),
        "dense_chain": (*dense, dense_step, *draw, chain_steps, 1.0, 0.5),
    }
