"""Alternating back-propagation on plain tensors, with any function as the generator.

This is the whole of the paper's Algorithm 1:

    for rows in batches:
        posterior = core.Posterior(net, y[rows], observed=seen[rows], likelihood=core.Gaussian(0.3))
        z[rows] = core.Langevin(0.1).run(posterior, z[rows], steps=20, rng=rng)
        optimiser.zero_grad()
        posterior.energy(z[rows]).mean().backward()
        optimiser.step()

The core imports torch and the kernels, and nothing else of abpkit. So a mistake raises Python's
own `TypeError` or `ValueError`. The names below are public, and the modules behind them are not.
"""

from abpkit.core.annealing import likelihood_bounds, log_likelihood
from abpkit.core.autoregression.inference import infer_path
from abpkit.core.autoregression.learning import fit_autoregression
from abpkit.core.autoregression.model import Autoregression, Paths
from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import FactorSteps, learn_weights
from abpkit.core.factors.model import FactorModel, Population
from abpkit.core.likelihoods import Bernoulli, Categorical, Gaussian, Likelihood, Poisson
from abpkit.core.loop import Energy, Steps, Trainer, Visit, visits
from abpkit.core.mixture.inference import IncompleteRows, condition_on_observed
from abpkit.core.mixture.learning import maximise
from abpkit.core.mixture.model import GaussianMixture
from abpkit.core.noise import normal, uniform
from abpkit.core.posterior import Point, Posterior
from abpkit.core.priors import Normal, Prior
from abpkit.core.samplers import Hmc, Info, Langevin, Mala, Sampler, State

__all__ = [
    "Autoregression",
    "Bernoulli",
    "Categorical",
    "Energy",
    "FactorModel",
    "FactorSteps",
    "Gaussian",
    "GaussianMixture",
    "Hmc",
    "IncompleteRows",
    "Info",
    "Langevin",
    "Likelihood",
    "Mala",
    "Normal",
    "Paths",
    "Point",
    "Poisson",
    "Population",
    "Posterior",
    "Prior",
    "Sampler",
    "State",
    "Steps",
    "Trainer",
    "Visit",
    "condition_on_observed",
    "fit_autoregression",
    "infer_factors",
    "infer_path",
    "learn_weights",
    "likelihood_bounds",
    "log_likelihood",
    "maximise",
    "normal",
    "uniform",
    "visits",
]
