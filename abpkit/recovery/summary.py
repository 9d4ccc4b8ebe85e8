"""What recovery keeps of the training data: its range, and two linear models of it."""

import torch
from torch import Tensor, nn

from abpkit.data.units import UNBOUNDED
from abpkit.model.generator import Generator
from abpkit.recovery.low_rank import LowRank
from abpkit.runtime.linalg import principal_components
from abpkit.runtime.tensors import per_channel


class Summary(nn.Module):
    """Principal components are the baseline, and the low-rank model a first guess at gaps."""

    bounds: Tensor  # [2, channels]: the least and the greatest value that a recovery may take.
    pca_mean: Tensor
    pca_basis: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.low_rank = LowRank()
        self.register_buffer("bounds", UNBOUNDED.clone())
        self.register_buffer("pca_mean", torch.empty(0))
        self.register_buffer("pca_basis", torch.empty(0))

    def clamp(self, signals: Tensor) -> Tensor:
        return signals.clamp(*(per_channel(bound, signals) for bound in self.bounds))

    def mean_signal(self, generator: Generator) -> Tensor:
        """[1, channels, ...]."""
        return _signals(generator, self.pca_mean.expand(1, *generator.latent_shape[1:], -1))

    def reconstruct(self, generator: Generator, signals: Tensor) -> Tensor:
        """What the principal components make of these signals."""
        basis = self.pca_basis.float()
        scores = (cells(generator, signals) - self.pca_mean) @ basis.T
        return self.clamp(_signals(generator, scores @ basis + self.pca_mean))


def cells(generator: Generator, signals: Tensor, copy: int = 0) -> Tensor:
    """[examples, *grid, values]: what each latent vector stands for, in the network's units."""
    centre, unit = per_channel(generator.centre, signals), per_channel(generator.unit, signals)
    return generator.to_cells((signals - centre) / unit, copy)


def fit_pca(generator: Generator, signals: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """On the CPU: the mean of a cell, and as many components as Z has numbers for it."""
    rows = cells(generator, signals).flatten(0, -2).cpu()
    mean, basis = principal_components(rows, generator.latent_dim, rng)
    return mean, basis.half()


def _signals(generator: Generator, pieces: Tensor) -> Tensor:
    signals = generator.from_cells(pieces)
    return per_channel(generator.centre, signals) + per_channel(generator.unit, signals) * signals
