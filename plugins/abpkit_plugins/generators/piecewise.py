"""f(Z) = Wₖ Z + bₖ, where k is the piece of the latent space in which Z lies.

The paper's appendix shows that a ReLU network is such a function. With few pieces, f(Z) + ε is a
mixture of Gaussians, and both steps of training have a closed form.
"""

import math

import torch
from torch import Tensor, nn

from abpkit.plugin import AbpError, GaussianMixture, MixtureGenerator, hookimpl

USUAL_PIECES = 16
MOST_PIECES = 256
LEAST_VARIANCE = 1e-6  # As a share of the greatest. A factor with less is left at zero.


class Pieces(nn.Module):
    """Z belongs to the piece k with the least ‖(Z - centres[k]) @ whitenings[k]‖² + costs[k]."""

    centres: Tensor  # [pieces, d]
    whitenings: Tensor  # [pieces, d, d]
    costs: Tensor  # [pieces]

    def __init__(self, n_pieces: int, latent_dim: int, n_values: int) -> None:
        super().__init__()
        shared = torch.randn(latent_dim, n_values) / (3 * latent_dim) ** 0.5
        self.loadings = nn.Parameter(shared.repeat(n_pieces, 1, 1))
        self.biases = nn.Parameter(torch.zeros(n_pieces, n_values))
        self.register_buffer("centres", torch.randn(n_pieces, latent_dim) / 2)
        self.register_buffer("whitenings", torch.eye(latent_dim).repeat(n_pieces, 1, 1))
        self.register_buffer("costs", torch.zeros(n_pieces))

    def forward(self, latents: Tensor) -> Tensor:
        distances = ((latents - self.centres[:, None]) @ self.whitenings).square().sum(2)
        pieces = (distances + self.costs[:, None]).argmin(0)
        outputs = latents @ self.loadings + self.biases[:, None]
        return outputs[pieces, torch.arange(len(latents), device=latents.device)]


class Piecewise(MixtureGenerator):
    """A mixture of linear generators, for rows and patches: piecewise:8 has up to eight."""

    network: Pieces
    reframes = False  # Turning Z would not move the pieces' borders with it.
    mean: Tensor
    projection: Tensor  # Z = (Y - mean) @ projection.

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if arguments and not (arguments.isdecimal() and 1 <= int(arguments) <= MOST_PIECES):
            raise AbpError(f"it takes 1 to {MOST_PIECES} pieces. Write piecewise:8.")
        self.pieces = int(arguments) if arguments else None

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        n_values = math.prod(shape)
        self.register_buffer("mean", torch.zeros(n_values))
        self.register_buffer("projection", torch.zeros(n_values, latent_dim))
        return Pieces(self.pieces or USUAL_PIECES, latent_dim, n_values)

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        self.network.loadings.mul_(0.1)[:, : len(loadings)] = loadings
        self.network.biases.copy_(mean.expand_as(self.network.biases))

    def adopt(self, mixture: GaussianMixture) -> None:
        """Take Z for the mixture's whitened principal components, Z = (Y - m) P.

        Within component k, Z and Y are then jointly normal, so that E[Y | Z, k] is linear:

            Wₖ = (Pᵀ Σₖ P)⁻¹ Pᵀ Σₖ,    bₖ = μₖ - (μₖ - m) P Wₖ.

        This is the Gaussian locally linear mapping of Deleforge, Forbes and Horaud (2015).
        """
        weights = (mixture.weights / mixture.weights.sum()).double().cpu()
        means = mixture.means.double().cpu()
        covariances = mixture.covariances.double().cpu()
        mean = weights @ means
        offsets = means - mean
        # The law of total variance: within the components, plus between their means.
        overall = torch.tensordot(weights, covariances, 1) + offsets.T * weights @ offsets
        projection = _whitened_components(overall, self.latent_dim)

        centres = offsets @ projection
        cross_covariances = projection.T @ covariances
        variances, axes = torch.linalg.eigh(cross_covariances @ projection)
        variances = variances.clamp(min=LEAST_VARIANCE)
        whitenings = axes / variances.sqrt()[:, None]
        loadings = whitenings @ whitenings.mT @ cross_covariances
        log_determinants = variances.log().sum(1)

        self.mean.copy_(mean)
        self.projection.copy_(projection)
        network = self.network
        # Any spare pieces repeat the others, and so change nothing.
        pieces = torch.arange(len(network.costs)) % len(mixture)
        network.loadings.copy_(loadings[pieces])
        network.biases.copy_((means - (centres[:, None] @ loadings)[:, 0])[pieces])
        network.centres.copy_(centres[pieces])
        network.whitenings.copy_(whitenings[pieces])
        network.costs.copy_((log_determinants - 2 * (weights + 1e-30).log())[pieces])

    def encode(self, values: Tensor) -> Tensor:
        return (values - self.mean) @ self.projection


def _whitened_components(covariance: Tensor, count: int) -> Tensor:
    """[values, count]: the leading eigenvectors, each divided by its standard deviation."""
    variances, axes = torch.linalg.eigh(covariance)
    rank = min(count, int((variances > LEAST_VARIANCE * variances[-1]).sum()))
    projection = covariance.new_zeros(len(covariance), count)
    projection[:, :rank] = (axes.flip(1) / variances.flip(0).sqrt())[:, :rank]
    return projection


@hookimpl
def abp_generators() -> dict[str, type[MixtureGenerator]]:
    return {"piecewise": Piecewise}
