"""MAP estimates, against a closed form."""

import torch
from torch.testing import assert_close

import abpkit
from helpers import (
    core,
)


def test_the_mode_of_a_linear_model_is_its_closed_form(rng):
    table = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 7)) + rng.normal(0, 0.3, (60, 7))
    trained = abpkit.train(table, model="linear", latent_dim=3, epochs=40).model
    model = core(trained)
    sigma = model.observation.likelihood.sigma
    with torch.no_grad():
        offset = model.generator(torch.zeros(1, 3))
        loadings = (model.generator(torch.eye(3)) - offset) / sigma
    pull = (torch.tensor(table).float() - offset) / sigma @ loadings.T
    exact = pull @ (torch.eye(3) + loadings @ loadings.T).inverse()
    assert_close(torch.from_numpy(abpkit.infer(trained, table).latents), exact, atol=5e-3, rtol=0)
