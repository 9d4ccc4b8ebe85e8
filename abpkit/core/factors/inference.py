"""The exact inferential step of the linear factor model."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.factors.model import FactorModel
from abpkit.core.factors.regressions import solver_for
from abpkit.core.priors import Neighbours

SWEEPS = 12


def infer_factors(model: FactorModel) -> FactorModel:
    """Each example's Z given W: a regression of its observed values on their loadings.

        (g Σⱼ seenⱼ E[wⱼ wⱼᵀ] + Λ) z = g Σⱼ seenⱼ E[wⱼ rⱼ] + ∂ log p(Z) / ∂z at z = 0

    rⱼ is what the bias and the known factors leave of value j, g is 1 / σ², tempered, and Λ is the
    prior's precision. A prior that couples the examples is met by Gauss-Seidel sweeps.

    Examples:
        >>> from abpkit.core import Population
        >>> data = torch.tensor([[2.0], [-2.0]]), torch.ones(2, 1)
        >>> model = FactorModel(*data, torch.zeros(2, 1), torch.tensor([[0.0, 1.0]]), Population(1))
        >>> infer_factors(model).latents.sign()
        tensor([[ 1.],
                [-1.]])
    """
    n_fixed = 1 + model.n_known
    counts = model.seen.sum(1, keepdim=True)
    gain = 1 / (model.noise()[:, None] * (1 + counts / model.independent_values))
    fixed_inputs = model.inputs[:, :n_fixed]
    fixed_weights, loadings = model.weights.tensor_split([n_fixed], 1)
    doubt = model.population.doubt
    residuals = (fixed_inputs @ -fixed_weights.T).mul_(model.seen).add_(model.values)
    evidence = gain * (residuals @ loadings - counts * (fixed_inputs @ doubt[:n_fixed, n_fixed:]))

    latents = model.latents.clone()
    inferred = latents[:, model.n_known :]
    neighbours = Neighbours(latents, torch.arange(len(latents), device=latents.device), model.dates)

    def prior_gradient(at: float) -> Tensor:
        point = torch.full_like(latents, at)
        gradient = None if model.prior is None else model.prior.gradient(point, neighbours)
        return (-point if gradient is None else gradient)[:, model.n_known :]

    is_coupled = model.prior is not None and model.prior.couples_examples
    prior_precision = (prior_gradient(0) - prior_gradient(1)).clamp(min=1e-3)
    prior_precision = (prior_precision if is_coupled else prior_precision[:1]).diag_embed()
    regressions = solver_for(loadings.shape[1])(
        gain * model.seen, loadings, doubt[None, n_fixed:, n_fixed:], prior_precision
    )
    for sweep in range(SWEEPS if is_coupled else 1):
        # Even examples given the odd ones, and then the reverse.
        rows = slice(sweep % 2, None, 2) if is_coupled else slice(None)
        inferred[rows] = regressions.solve(evidence + prior_gradient(0), inferred)[rows]
    covariance = functional.pad(regressions.covariances, (n_fixed, 0, n_fixed, 0))
    return replace(model, latents=latents, latent_covariance=covariance)
