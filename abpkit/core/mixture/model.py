"""The mixture of Gaussians.

With Z ~ N(0, I), a generator that is linear on each of K pieces makes Y a mixture of K Gaussians.
Both steps then have a closed form, which `inference.py` and `learning.py` give.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class GaussianMixture:
    """A mixture of Gaussians, p(y) ∝ Σₖ weights[k] · N(y; means[k], covariances[k]).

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
    """The products points[n] @ matrices[labels[n]], with one product for each component."""
    order, counts = _by_label(labels, len(matrices))
    clusters = points[order].split(counts)
    products = [cluster @ matrix for cluster, matrix in zip(clusters, matrices, strict=True)]
    result = points.new_empty(len(points), matrices.shape[2])
    return result.index_copy_(0, order, torch.cat(products))


def _by_label(labels: Tensor, n_components: int) -> tuple[Tensor, list[int]]:
    return labels.argsort(stable=True), labels.bincount(minlength=n_components).tolist()
