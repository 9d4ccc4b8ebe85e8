"""Latents round a loop."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

LOOP_STARTS = 256  # In frames, like the next two.
LOOP_SLACK = 32
LOOP_JOIN = 12


def closed_loop(draw: Callable[[int], Tensor], frames: int, influence: Tensor) -> Tensor:
    """[frames, d]: a piece of a drawn sequence whose end leads back into its start.

    It may be a little longer or shorter, and is then played faster or slower, so that it can hold a
    whole number of beats. influence: [d], how much the signal depends on each factor.
    """
    slack = min(frames // 5, LOOP_SLACK)
    sequence = draw(LOOP_STARTS + frames + slack + 2).cpu()
    states = sequence * (influence.cpu() + 1).sqrt()
    states = torch.cat([states[:-1], states[1:]], 1)  # The next frame gives the direction.
    starts = torch.arange(LOOP_STARTS)
    lengths = torch.arange(frames - slack, frames + slack + 1)
    gaps = (states[starts[:, None] + lengths] - states[starts, None]).norm(dim=2)
    gaps += states.diff(dim=0).norm(dim=1).mean() * (lengths / frames - 1).abs()
    start, choice = divmod(int(gaps.argmin()), len(lengths))
    piece = sequence[start : start + int(lengths[choice]) + 1]
    join = min(LOOP_JOIN, len(piece))
    piece[-join:] += torch.linspace(0, 1, join)[:, None] * (piece[0] - piece[-1])
    timed = functional.interpolate(piece.T[None], frames + 1, mode="linear", align_corners=True)
    return timed[0].T[:-1].contiguous().to(influence.device)
