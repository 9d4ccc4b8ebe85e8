"""The networks of the `fast` preset: narrow, unnormalised, and cheap at full resolution."""

import itertools
import math

from torch import Tensor, nn

from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator, cells_needed, crop_centre


def _activation() -> nn.Module:
    return nn.LeakyReLU(0.2, inplace=True)


def _upsampling(channels: list[int], outputs: int, padded: bool) -> list[nn.Module]:
    """Each layer doubles the size. Unpadded, it keeps only what no edge has touched."""
    layers: list[nn.Module] = []
    for above, below in itertools.pairwise(channels):
        layers += [nn.ConvTranspose2d(above, below, 4, 2, 1 if padded else 2), _activation()]
    # A transposed convolution to so few channels is several times slower than this.
    return [
        *layers,
        nn.Conv2d(channels[-1], 4 * outputs, 3, padding=int(padded)),
        nn.PixelShuffle(2),
    ]


def object_generator(shape: tuple[int, ...], latent_dim: int, logits: int) -> Generator:
    """At 64×64: a linear layer to 4×4×128, then 64, 32 and 16 channels, then the picture."""
    depth = max(3, int(math.log2(max(shape[1:]) / 4)))
    channels = [max(128 >> level, 16) for level in range(depth)]
    top = (channels[0], *cells_needed(shape[1:], 2**depth))
    network = nn.Sequential(
        nn.Linear(latent_dim, math.prod(top)),
        _activation(),
        nn.Unflatten(1, top),
        *_upsampling(channels, shape[0] * max(logits, 1), padded=True),
    )
    return Generator(network, shape, latent_dim, logits)


def texture_generator(shape: tuple[int, ...], latent_dim: int, logits: int) -> Generator:
    """One cell of Z for each 8×8 pixels. It has no padding, and so no border artefact."""
    network = nn.Sequential(
        nn.Conv2d(latent_dim, 128, 3),
        _activation(),
        *_upsampling([128, 64, 32], shape[0] * max(logits, 1), padded=False),
    )
    return FieldGenerator(
        network, shape, latent_dim, logits, stride=8, reach=2, margin=2, shifts=True
    )


class _Shortcut(nn.Module):
    """A linear map plus a network: the network need only learn what is not linear."""

    def __init__(self, linear: nn.Module, deep: nn.Module) -> None:
        super().__init__()
        self.linear, self.deep = linear, deep

    def forward(self, latents: Tensor) -> Tensor:
        deep = self.deep(latents)
        output: Tensor = deep + crop_centre(self.linear(latents), deep.shape[2:])
        return output


class _Interleave(nn.Module):
    """[batch, channels · stride, cells] to [batch, channels, cells · stride]."""

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.stride = stride

    def forward(self, cells: Tensor) -> Tensor:
        return cells.unflatten(1, (-1, self.stride)).transpose(2, 3).flatten(2)


def sound_generator(shape: tuple[int, ...], latent_dim: int, logits: int) -> Generator:
    """One cell of Z for each 64 samples, which also hear the cells around it."""
    stride, width = 64, 192
    outputs = shape[0] * max(logits, 1) * stride
    deep = nn.Sequential(
        nn.Conv1d(latent_dim, width, 3),
        _activation(),
        nn.Conv1d(width, width, 1),
        _activation(),
        nn.Conv1d(width, outputs, 3),
    )
    network = nn.Sequential(_Shortcut(nn.Conv1d(latent_dim, outputs, 5), deep), _Interleave(stride))
    return FieldGenerator(
        network, shape, latent_dim, logits, stride=stride, reach=2, margin=2, shifts=True
    )


class _Factors(Generator):
    network: nn.Linear

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        if not self.logits:  # Principal components of the values say nothing of their logits.
            self.network.weight.mul_(0.1)[:, : len(loadings)] = loadings.T
            self.network.bias.copy_(mean)


def linear_generator(shape: tuple[int, ...], latent_dim: int, logits: int) -> Generator:
    """Factor analysis: f(Z) = WZ + b."""
    return _Factors(nn.Linear(latent_dim, shape[0] * max(logits, 1)), shape, latent_dim, logits)


def vector_generator(shape: tuple[int, ...], latent_dim: int, logits: int) -> Generator:
    """Factor analysis plus two hidden layers."""
    width, outputs = 128, shape[0] * max(logits, 1)
    deep = nn.Sequential(
        nn.Linear(latent_dim, width),
        nn.SiLU(),
        nn.Linear(width, width),
        nn.SiLU(),
        nn.Linear(width, outputs),
    )
    return Generator(_Shortcut(nn.Linear(latent_dim, outputs), deep), shape, latent_dim, logits)
