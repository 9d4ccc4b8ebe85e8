"""A multilayer perceptron."""

import math

from torch import Tensor, nn

from abpkit.plugin import Generator, hookimpl
from abpkit_plugins.generators._layers import Shortcut

WIDTH = 128


class Vector(Generator):
    """Factor analysis plus two hidden layers, for any signal."""

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        deep = nn.Sequential(
            nn.Linear(latent_dim, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, math.prod(shape)),
        )
        return Shortcut(nn.Linear(latent_dim, math.prod(shape)), deep)

    def _dense_layers(self) -> list[Tensor]:
        return list(self.parameters())


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"vector": Vector}
