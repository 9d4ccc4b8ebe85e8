"""What every plugin class has in common."""

from dataclasses import dataclass

import torch
from torch import nn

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

    Examples:
        >>> Layout((3, 64, 64)).bounded
        True
    """

    shape: tuple[int, ...]
    model: str = "object"
    bounded: bool = True
    ordered: bool = False


class Component(nn.Module):
    """A part, given as an object or by a `name:arguments` spec. The checkpoint holds its state.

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
