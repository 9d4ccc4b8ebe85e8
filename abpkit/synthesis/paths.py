"""Latents along a line, over a plane or round a loop."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

GRID_REACH = 2.0  # The paper's panel covers [-2, 2]².
LOOP_STARTS, LOOP_SLACK, LOOP_JOIN = 256, 32, 12  # In frames.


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


def closed_loop(draw: Callable[[int], Tensor], frames: int, influence: Tensor) -> Tensor:
    """[frames, d]: a piece of a drawn sequence whose end leads back into its start.

    It may be a little longer or shorter, and is then played faster or slower, so that it can hold a
    whole number of beats. influence: [d], how much the signal depends on each factor.
    """
    slack = min(frames // 5, LOOP_SLACK)
    sequence = draw(LOOP_STARTS + frames + slack + 2).cpu()
    states = sequence * (influence.cpu() + 1).sqrt()
    states = torch.cat([states[:-1], states[1:]], 1)  # The next frame gives the direction.
    starts, lengths = torch.arange(LOOP_STARTS), torch.arange(frames - slack, frames + slack + 1)
    gaps = (states[starts[:, None] + lengths] - states[starts, None]).norm(dim=2)
    gaps += states.diff(dim=0).norm(dim=1).mean() * (lengths / frames - 1).abs()
    start, choice = divmod(int(gaps.argmin()), len(lengths))
    piece = sequence[start : start + int(lengths[choice]) + 1]
    join = min(LOOP_JOIN, len(piece))
    piece[-join:] += torch.linspace(0, 1, join)[:, None] * (piece[0] - piece[-1])
    timed = functional.interpolate(piece.T[None], frames + 1, mode="linear", align_corners=True)
    return timed[0].T[:-1].contiguous().to(influence.device)
