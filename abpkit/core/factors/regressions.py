"""Many Bayesian regressions on the same inputs, each of which sees only some of the cases.

Regression p has the posterior precision

    Aₚ = Σₙ mask[p, n] · (xₙ xₙᵀ + Cₙ) + Λₚ,

where xₙ is a case's input, Cₙ the covariance of that input, and Λₚ the prior precision.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from abpkit.core.linalg import conjugate_gradient
from abpkit.core.tensors import chunks

LARGEST_DIRECT = 65  # With more inputs than this, a factorisation for each costs too much.
ITERATIONS = 4


@dataclass(frozen=True)
class Regressions:
    """Regressions that are solved by Cholesky's method.

    mask: [regressions, cases], the weight of each. inputs: [cases, d].
    input_covariance: [cases or 1, d, d]. prior_precision: [regressions or 1, d, d].
    """

    mask: Tensor
    inputs: Tensor
    input_covariance: Tensor
    prior_precision: Tensor

    @cached_property
    def _roots(self) -> Tensor:
        n_cases, size = self.inputs.shape
        covariance = self.input_covariance.expand(n_cases, -1, -1)
        precision = self.inputs.new_zeros(len(self.mask), size**2)
        for part in chunks(n_cases, size**2):
            inputs = self.inputs[part]
            moments = covariance[part].addcmul(inputs[:, :, None], inputs[:, None])
            precision.addmm_(self.mask[:, part], moments.flatten(1))
        roots: Tensor = torch.linalg.cholesky(precision.view(-1, size, size) + self.prior_precision)
        return roots

    def solve(self, targets: Tensor, start: Tensor) -> Tensor:
        """The solutions Aₚ⁻¹ targets[p], as [regressions, d]. The `start` is a guess at them."""
        return torch.cholesky_solve(targets[..., None], self._roots)[..., 0]

    @property
    def covariances(self) -> Tensor:
        """The posterior covariances Aₚ⁻¹, as [regressions, d, d]."""
        return torch.cholesky_inverse(self._roots)


class LargeRegressions(Regressions):
    """Regressions that are solved by conjugate gradients, with C and Λ each taken at its mean.

    Were its mask even, Aₚ would be sₚ G + Λ, with sₚ the mask's mean and G = Σₙ (xₙ xₙᵀ + C).
    One basis diagonalises that for every p, which gives a preconditioner and the covariance.
    """

    @cached_property
    def _even_inverse(self) -> tuple[Tensor, Tensor]:
        """V and v, so that (sₚ G + Λ)⁻¹ = V diag(v[p]) Vᵀ."""
        gram = self.inputs.T @ self.inputs + len(self.inputs) * self.input_covariance.mean(0)
        whitening = torch.linalg.cholesky(self.prior_precision.mean(0).double()).inverse()
        eigenvalues, axes = torch.linalg.eigh(whitening @ gram.double() @ whitening.T)
        variances = 1 / (self.mask.mean(1, keepdim=True) * eigenvalues.float().clamp(min=0) + 1)
        return (whitening.T @ axes).float(), variances

    def solve(self, targets: Tensor, start: Tensor) -> Tensor:
        basis, variances = self._even_inverse
        counts = self.mask.sum(1, keepdim=True)
        covariance = self.input_covariance.mean(0)
        prior_precision = self.prior_precision.mean(0)

        def precision(vectors: Tensor) -> Tensor:
            from_data = (vectors @ self.inputs.T).mul_(self.mask) @ self.inputs
            return from_data + counts * (vectors @ covariance) + vectors @ prior_precision

        def precondition(vectors: Tensor) -> Tensor:
            return (vectors @ basis * variances) @ basis.T

        residual = targets - precision(start)
        return start + conjugate_gradient(precision, residual, ITERATIONS, precondition)

    @property
    def covariances(self) -> Tensor:
        """An estimate of the mean of Aₚ⁻¹, as [1, d, d]."""
        basis, variances = self._even_inverse
        return (basis * variances.mean(0) @ basis.T)[None]


def solver_for(n_inputs: int) -> type[Regressions]:
    return Regressions if n_inputs <= LARGEST_DIRECT else LargeRegressions
