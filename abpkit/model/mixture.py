"""The generators that are mixtures of Gaussians, and those mixtures as a checkpoint holds them."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from abpkit.core.mixture.model import GaussianMixture
from abpkit.model.generator import Generator


class Mixtures(nn.Module):
    """Some mixtures of one size, as a checkpoint holds them. There are none until it is set.

    They may be the members of an ensemble, or stand each for one channel.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("weights", "means", "covariances"):
            self.register_buffer(name, torch.empty(0))

    def set(self, mixtures: Iterable[GaussianMixture]) -> None:
        members = list(mixtures)
        self.weights = torch.stack([member.weights for member in members])
        self.means = torch.stack([member.means for member in members])
        self.covariances = torch.stack([member.covariances for member in members])

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: int) -> GaussianMixture:
        return GaussianMixture(self.weights[index], self.means[index], self.covariances[index])

    def __iter__(self) -> Iterator[GaussianMixture]:
        return (self[index] for index in range(len(self)))


class MixtureGenerator(Generator):
    """A piecewise-linear f. A subclass supplies `build`, `adopt` and `encode`.

    A kind of data that takes exact steps learns `mixtures`, the law of f(Z) + ε, and then lets f
    `adopt` it. Any other kind trains f by its gradient, as it would a network.
    pieces: the most that it may have, if its spec names a number.

    Examples:
        >>> from abpkit_plugins.generators.piecewise import Piecewise
        >>> generator = Piecewise("2").assemble(shape=(3,), latent_dim=1)
        >>> isinstance(generator, MixtureGenerator), generator.pieces
        (True, 2)
    """

    pieces: int | None = None

    def __init__(self, arguments: str = "") -> None:
        super().__init__(arguments)
        self.mixtures = Mixtures()

    def adopt(self, mixture: GaussianMixture) -> None:
        """Become the generator of this mixture."""
        raise NotImplementedError

    def encode(self, values: Tensor) -> Tensor:
        """The [batch, latent_dim] latents of [batch, values] whole examples."""
        raise NotImplementedError
