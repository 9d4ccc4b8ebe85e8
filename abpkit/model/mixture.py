"""The mixture of Gaussians, and the generators that are one.

With Z ~ N(0, I), a generator that is linear on each of K pieces makes Y a mixture of K Gaussians.
Both steps then have a closed form: see `inference/mixture.py` and `learning/mixture.py`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.model.generator import Generator


@dataclass(frozen=True)
class GaussianMixture:
    """p(y) ∝ Σₖ weights[k] · N(y; means[k], covariances[k]).

    weights: [components]. means: [components, values]. covariances: [components, values, values].

    Examples:
        >>> points = torch.tensor([[0.0], [2.0], [10.0]])
        >>> mixture = GaussianMixture.of_clusters(points, torch.tensor([0, 0, 1]), 2)
        >>> mixture.weights.tolist(), mixture.means.tolist()
        ([2.0, 1.0], [[1.0], [10.0]])
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @classmethod
    def of_clusters(cls, points: Tensor, labels: Tensor, n_components: int) -> Self:
        """The likeliest mixture for [count, values] points whose components are known.

        Each weight is the number of points. An empty component has zeros.
        """
        order, counts = _by_label(labels, n_components)
        means = []
        covariances = []
        for cluster in points[order].split(counts):
            count = max(len(cluster), 1)
            mean = cluster.sum(0) / count
            deviations = cluster - mean
            means.append(mean)
            covariances.append(deviations.T @ deviations / count)
        return cls(points.new_tensor(counts), torch.stack(means), torch.stack(covariances))

    def __len__(self) -> int:
        return len(self.weights)


def by_component(points: Tensor, labels: Tensor, matrices: Tensor) -> Tensor:
    """points[n] @ matrices[labels[n]], with one product for each component."""
    order, counts = _by_label(labels, len(matrices))
    clusters = points[order].split(counts)
    products = [cluster @ matrix for cluster, matrix in zip(clusters, matrices, strict=True)]
    result = points.new_empty(len(points), matrices.shape[2])
    return result.index_copy_(0, order, torch.cat(products))


def _by_label(labels: Tensor, n_components: int) -> tuple[Tensor, list[int]]:
    return labels.argsort(stable=True), labels.bincount(minlength=n_components).tolist()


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
        """[batch, latent_dim]: the Z of [batch, values] whole examples."""
        raise NotImplementedError
