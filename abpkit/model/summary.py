"""What recovery keeps of the training data: its range and its principal components."""

import torch
from torch import Tensor, nn

from abpkit.core.linalg import principal_components
from abpkit.core.tensors import per_channel
from abpkit.data.units import UNBOUNDED
from abpkit.model.generator import Generator


class Summary(nn.Module):
    """The principal components are where Z starts, and the baseline of a fit."""

    bounds: Tensor  # [2, channels]: the least and the greatest value that a recovery may take.
    pca_mean: Tensor
    pca_basis: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("bounds", UNBOUNDED.clone())
        self.register_buffer("pca_mean", torch.empty(0))
        self.register_buffer("pca_basis", torch.empty(0))

    def clamp(self, signals: Tensor) -> Tensor:
        return signals.clamp(*(per_channel(bound, signals) for bound in self.bounds))

    def mean_signal(self, generator: Generator) -> Tensor:
        """The mean of the signals, as [1, channels, ...]."""
        return _signals(generator, self.pca_mean.expand(1, *generator.latent_shape[1:], -1))

    def scores(self, generator: Generator, signals: Tensor) -> Tensor:
        """The scores of some signals on the principal components."""
        return (cells(generator, signals) - self.pca_mean) @ self.pca_basis.float().T

    def from_scores(self, generator: Generator, scores: Tensor) -> Tensor:
        return self.clamp(_signals(generator, scores @ self.pca_basis.float() + self.pca_mean))

    def reconstruct(self, generator: Generator, signals: Tensor) -> Tensor:
        """What the principal components make of these signals."""
        return self.from_scores(generator, self.scores(generator, signals))


def cells(generator: Generator, signals: Tensor, copy: int = 0) -> Tensor:
    """What each latent vector stands for in the network's units, as [examples, *grid, values]."""
    centre = per_channel(generator.centre, signals)
    unit = per_channel(generator.unit, signals)
    return generator.to_cells((signals - centre) / unit, copy)


def fit_pca(generator: Generator, signals: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The mean of a cell, and as many components as Z has numbers for it, on the CPU."""
    rows = cells(generator, signals).flatten(0, -2).cpu()
    mean, basis = principal_components(rows, generator.latent_dim, rng)
    return mean, basis.half()


def _signals(generator: Generator, pieces: Tensor) -> Tensor:
    signals = generator.from_cells(pieces)
    return per_channel(generator.centre, signals) + per_channel(generator.unit, signals) * signals
