"""What every plugin class has in common."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from abpkit.runtime.errors import AbpError
from abpkit_kernels import TWINS, Kernels


@dataclass(frozen=True)
class Layout:
    """What a component will work on.

    shape: one example's, channels first: (C, H, W) for a picture, (C, T) for a sound, (C,) for a
        row of a table. A prior is given the shape of one example's latents.
    model: the `--model` name, for messages.
    bounded: the signal lies on [0, 1], as pictures do.
    ordered: the examples may be a sequence, as frames and rows may.
    """

    shape: tuple[int, ...]
    model: str = "object"
    bounded: bool = True
    ordered: bool = False


class Component(nn.Module):
    """A part chosen by a `name:arguments` spec. Its buffers are saved in the checkpoint.

    The constructor only parses `arguments`. Before `prepare`, the core sets `kernels` to the
    backend in use, and `from_checkpoint` if the spec came from a checkpoint and not from the
    user. Such a spec is untrusted: read no path that it names.
    """

    kernels: Kernels = TWINS
    from_checkpoint: bool = False

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if arguments:
            raise AbpError("it takes no arguments. Leave out the colon and what follows.")

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        """Create state for this layout, or raise `AbpError` if the two do not go together."""


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """View [channels] so that it broadcasts over `like`, which is [batch, channels, ...]."""
    return values.view(-1, *[1] * (like.ndim - 2))


def per_example(values: Tensor, like: Tensor) -> Tensor:
    """View [batch] so that it broadcasts over `like`, which is [batch, ...]."""
    return values.view(-1, *[1] * (like.ndim - 1))
