"""Latents along a line or over a plane."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.methods.orders import Order
from abpkit.model.model import GenerativeModel
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output

GRID_REACH = 2.0  # The paper's panel covers [-2, 2]².


def grid_latents(side: int) -> Tensor:
    """The [side², 2] latents of an even grid over the plane, row by row."""
    steps = torch.linspace(-GRID_REACH, GRID_REACH, side)
    return torch.cartesian_prod(steps, steps).flip(1)


def slerp(start: Tensor, end: Tensor, steps: int) -> Tensor:
    """A path of [steps, ..., d] latents that turns at an even rate, and blends their lengths."""
    share = torch.linspace(0, 1, steps, device=start.device).view(-1, *[1] * start.ndim)
    first = functional.normalize(start, dim=-1)
    last = functional.normalize(end, dim=-1)
    cosine = (first * last).sum(-1, keepdim=True).clamp(-1, 1)
    sideways = functional.normalize(last - cosine * first, dim=-1)
    angle = share * cosine.acos()
    length = start.norm(dim=-1, keepdim=True).lerp(end.norm(dim=-1, keepdim=True), share)
    path: Tensor = length * (angle.cos() * first + angle.sin() * sideways)
    return path


def interpolated_latents(corners: Tensor, steps: int) -> Tensor:
    """A row between two latents, or a square between four, row by row."""
    if len(corners) == 2:
        return slerp(corners[0], corners[1], steps)
    top = slerp(corners[0], corners[1], steps)
    bottom = slerp(corners[2], corners[3], steps)
    return slerp(top, bottom, steps).flatten(0, 1)


def latents_for(
    order: Order, model: GenerativeModel, shape: tuple[int, ...], rng: torch.Generator
) -> tuple[Tensor, int]:
    """The latents that an order asks for, and how many make a row of their sheet."""
    channels, height, width = shape
    down, across = order.size or (8 * height, 8 * width)
    check_output(channels, down, across)
    if order.interpolate is not None:
        n_columns = order.grid or order.count or 9
        check_output(n_columns ** (len(order.interpolate) // 2), *shape)
        return interpolated_latents(order.interpolate, n_columns), n_columns
    if order.grid:
        if model.generator.latent_dim != 2:
            raise AbpError(
                f"--grid: it needs 2 latent factors, and this model has "
                f"{model.generator.latent_dim}. Train with --latent-dim 2, or use --interpolate."
            )
        check_output(order.grid**2, *shape)
        return grid_latents(order.grid).to(model.runtime.device), order.grid
    n_columns = max(1, round(across / width))
    asked = order.count if order.latents is None else len(order.latents)
    count = asked or n_columns * max(1, round(down / height))
    check_output(count, *shape)
    if asked:
        n_columns = min(count, math.ceil(math.sqrt(count * across * height / (down * width))))
    return model.draw(count, rng) if order.latents is None else order.latents, n_columns
