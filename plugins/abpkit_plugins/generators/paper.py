"""The paper's networks: transposed convolutions, batch normalisation, ReLU, and tanh at the end."""

import itertools
import math

from torch import nn

from abpkit.plugin import FieldGenerator, Generator, hookimpl
from abpkit_plugins.generators._doubling import Doubling
from abpkit_plugins.generators._layers import cells, doublings

INITIAL_SPREAD = 0.005


def _top_down(channels: list[int], logits: int, axes: int, leak: float) -> list[nn.Module]:
    """Equation 2. Pictures have 5×5 kernels and stride 2; sounds have 25 taps and stride 10."""
    layers: list[nn.Module] = []
    for above, below in itertools.pairwise(channels):
        if axes == 2:
            layers += [Doubling(above, below), nn.BatchNorm2d(below)]
        else:
            layers += [nn.ConvTranspose1d(above, below, 25, 10, 8, 1), nn.BatchNorm1d(below)]
        layers.append(nn.LeakyReLU(leak, inplace=True))
    return layers[:-2] if logits else [*layers[:-2], nn.Tanh()]


def _initialised(layers: list[nn.Module]) -> nn.Sequential:
    for layer in layers:
        if isinstance(layer, nn.Linear | nn.ConvTranspose1d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=INITIAL_SPREAD)
            assert layer.bias is not None
            nn.init.zeros_(layer.bias)
    return nn.Sequential(*layers)


class PaperObject(Generator):
    """The paper's network for objects (experiments 3 to 7).

    At 64×64: a linear layer to 4×4×512, then 256, 128, 64 and 3 channels.
    """

    axes = 2
    mixed_precision = True

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        depth = doublings(shape[1:])
        channels = [max(512 >> level, 32) for level in range(depth)]
        top = (channels[0], *cells(shape[1:], 2**depth))
        layers = [
            nn.Linear(latent_dim, math.prod(top)),
            nn.Unflatten(1, top),
            nn.BatchNorm2d(top[0]),
            nn.LeakyReLU(0.2, inplace=True),
            *_top_down([*channels, shape[0]], self.logits, axes=2, leak=0.2),
        ]
        return _initialised(layers)


class PaperTexture(FieldGenerator):
    """The paper's network for textures (experiment 1): five layers from 7×7 to 224×224."""

    axes = 2
    mixed_precision = True
    stride = 32
    reach = 2

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        channels = [latent_dim, 512, 256, 128, 64, shape[0]]
        return _initialised(_top_down(channels, self.logits, axes=2, leak=0))


class PaperSound(FieldGenerator):
    """The paper's network for sounds (experiment 2): four layers from 6 numbers to 60,000."""

    axes = 1
    stride = 10_000
    reach = 2

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        channels = [latent_dim, 256, 128, 64, shape[0]]
        return _initialised(_top_down(channels, self.logits, axes=1, leak=0))


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"paper-object": PaperObject, "paper-texture": PaperTexture, "paper-sound": PaperSound}
