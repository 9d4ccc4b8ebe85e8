"""A plain top-down ConvNet."""

import math

from torch import nn

from abpkit.plugin import Generator, hookimpl
from abpkit_plugins.generators._layers import activation, cells, doublings, upsampling


class Convolutional(Generator):
    """Pictures, by a narrow stack of transposed convolutions.

    At 64×64: a linear layer to 4×4×128, then 64, 32 and 16 channels, then the picture.
    """

    axes = 2
    mixed_precision = True

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        depth = doublings(shape[1:])
        channels = [max(128 >> level, 16) for level in range(depth)]
        top = (channels[0], *cells(shape[1:], 2**depth))
        return nn.Sequential(
            nn.Linear(latent_dim, math.prod(top)),
            activation(),
            nn.Unflatten(1, top),
            *upsampling(channels, shape[0], padded=True),
        )


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"object": Convolutional}
