"""Latents along a line or over a plane, to show what Z means."""

import torch
from torch import Tensor
from torch.nn import functional

GRID_REACH = 2.0  # The paper's panel covers [-2, 2]².


def grid_latents(side: int) -> Tensor:
    """[side², 2]: an even grid over the plane, row by row."""
    steps = torch.linspace(-GRID_REACH, GRID_REACH, side)
    return torch.cartesian_prod(steps, steps).flip(1)


def slerp(start: Tensor, end: Tensor, steps: int) -> Tensor:
    """[steps, ..., d]: turn at an even rate from `start` to `end`, and blend their lengths."""
    share = torch.linspace(0, 1, steps, device=start.device).view(-1, *[1] * start.ndim)
    first, last = functional.normalize(start, dim=-1), functional.normalize(end, dim=-1)
    cosine = (first * last).sum(-1, keepdim=True).clamp(-1, 1)
    sideways, angle = functional.normalize(last - cosine * first, dim=-1), share * cosine.acos()
    length = start.norm(dim=-1, keepdim=True).lerp(end.norm(dim=-1, keepdim=True), share)
    path: Tensor = length * (angle.cos() * first + angle.sin() * sideways)
    return path


def interpolated_latents(corners: Tensor, steps: int) -> Tensor:
    """A row between two latents, or a square between four, row by row."""
    if len(corners) == 2:
        return slerp(corners[0], corners[1], steps)
    top, bottom = slerp(corners[0], corners[1], steps), slerp(corners[2], corners[3], steps)
    return slerp(top, bottom, steps).flatten(0, 1)
