"""The noise of a sampler. It is counter-based, so that a kernel and its twin draw the same."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from abpkit_kernels import philox


class Draw(NamedTuple):
    """The name of some random numbers. Each example has one of the `keys`, which are [batch]."""

    keys: Tensor
    seed: philox.Word
    counter: philox.Word


class KeyedGenerator(torch.Generator):
    """A generator that names its own draws, so that an example's need not depend on its batch."""

    def next_draw(self) -> Draw:
        raise NotImplementedError


def next_draw(rng: torch.Generator | None, like: Tensor) -> Draw:
    """A new draw for each example of a batch. A plain generator supplies only its seed."""
    if isinstance(rng, KeyedGenerator):
        return rng.next_draw()
    seed = torch.randint(2**63 - 1, (), generator=rng, device=rng.device if rng else "cpu")
    # A seed that is drawn on a GPU stays there, so that the host need not wait for it.
    keys = torch.arange(len(like), device=like.device)
    return Draw(keys, seed.to(like.device) if seed.is_cuda else int(seed), 0)


def normal(like: Tensor, rng: torch.Generator | None) -> Tensor:
    """Draws from N(0, 1), with the shape, the type and the device of a [batch, ...] tensor.

    Examples:
        >>> normal(torch.zeros(4, 3), torch.Generator()).shape
        torch.Size([4, 3])
    """
    keys, seed, counter = next_draw(rng, like)
    return philox.normal(keys, math.prod(like.shape[1:]), seed, counter).view(like.shape).to(like)


def uniform(like: Tensor, rng: torch.Generator | None) -> Tensor:
    """Draws from the interval (0, 1), with the shape, the type and the device of a tensor.

    Examples:
        >>> bool(uniform(torch.zeros(100), torch.Generator()).min() > 0)
        True
    """
    keys, seed, counter = next_draw(rng, like)
    draws = philox.uniform(keys, math.prod(like.shape[1:]), seed, counter)
    return draws.reshape(like.shape).to(like)
