"""Priors that learn: the energy-based one, their own rate and noise, and the warning."""

import numpy as np
import pytest
import torch
from torch import nn

import abpkit
from abpkit.plugin import Prior
from helpers import core

ROWS = {"model": "linear", "latent_dim": 1, "sampler": "joint"}


def test_the_energy_learns_two_clusters_that_a_normal_prior_cannot(rng):
    sides = rng.choice([-1.0, 1.0], (256, 1))
    rows = (sides + 0.15 * rng.normal(size=(256, 1))) * [1, 2, 3] + 0.2 * rng.normal(size=(256, 3))

    def share_between(prior):
        model = abpkit.train(rows, prior=prior, epochs=250, **ROWS).model
        return np.mean(np.abs(abpkit.synthesize(model, count=2000).values[:, 2]) < 1.2)

    assert share_between("energy") < 0.6 * share_between("gaussian")


class Drifting(Prior):
    """Its loss always pushes its mean up, so AdamW moves that by about the rate in each step."""

    def prepare(self, layout, rng):
        self.mean = nn.Parameter(torch.zeros(()))
        self.draws = []
        self.examples = set()

    def loss(self, latents, neighbours, rng):
        self.draws.append(float(torch.rand((), generator=rng)))
        self.examples.update(neighbours.examples.tolist())
        return -self.mean.expand(len(latents))

    def sample(self, shape, rng):
        return self.mean + torch.randn(shape, generator=rng)


def test_a_prior_has_its_own_rate_fresh_noise_and_the_examples_places(rng, brief):
    rows = rng.normal(size=(12, 3))
    priors = Drifting(), Drifting()
    for prior, rate in zip(priors, (0.001, 0.004), strict=True):
        abpkit.train(rows, prior=prior, prior_learning_rate=rate, particles=2, epochs=20, **ROWS)
    slow, fast = priors
    assert fast.mean.item() == pytest.approx(4 * slow.mean.item(), rel=1e-3)
    assert len(set(slow.draws)) == 20
    assert slow.draws == fast.draws
    assert slow.examples == set(range(12))


def test_draws_far_from_the_inferred_latents_get_a_warning(rng, brief):
    options = {"prior": Drifting(), "prior_learning_rate": 2, "epochs": 20}
    with pytest.warns(abpkit.AbpWarning, match="lower --prior-learning-rate"):
        run = abpkit.train(rng.normal(size=(12, 3)), **options, **ROWS)
    with pytest.warns(abpkit.AbpWarning, match="times as far out"):
        abpkit.synthesize(run.model, count=2)
    core(run.model).prior.mean.data.zero_()
    assert len(abpkit.synthesize(run.model, count=2).values) == 2
