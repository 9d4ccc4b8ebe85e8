"""The closed forms that several kinds share, each against an independent answer."""

import warnings
from dataclasses import astuple

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.mixture import GaussianMixture as TheirMixture
from torch.distributions import MultivariateNormal
from torch.nn import functional
from torch.testing import assert_close

from abpkit.core.factors import regressions
from abpkit.core.linalg import invert_many
from abpkit.core.mixture.inference import IncompleteRows, condition_on_observed
from abpkit.core.mixture.learning import blend, maximise
from abpkit.core.mixture.model import GaussianMixture
from abpkit.data.measurements import Measurements
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.total_variation import TotalVariation
from abpkit_plugins.generators.piecewise import Piecewise


def positive_definite(*shape):
    roots = torch.randn(*shape, shape[-1])
    return roots @ roots.mT + torch.eye(shape[-1])


@pytest.mark.parametrize("count", [3, 200])  # For either way of doing it.
def test_many_small_matrices_are_inverted(count):
    matrices = positive_definite(count, 5)
    inverses, log_determinants = invert_many(matrices.movedim(0, -1).clone())
    assert_close(inverses.movedim(-1, 0), matrices.inverse())
    assert_close(log_determinants, matrices.logdet())


def test_a_step_of_em_on_whole_rows_is_scikit_learns(monkeypatch):
    monkeypatch.setattr("abpkit.core.mixture.learning.POOLED_ROWS", 0.0)
    rows, start = (
        torch.randn(300, 3),
        GaussianMixture(torch.tensor([0.3, 0.7]), torch.randn(2, 3), positive_definite(2, 3)),
    )
    posterior = condition_on_observed(start, IncompleteRows.of(rows, rows.isfinite()))
    ours = maximise(posterior, torch.ones(300), torch.zeros(3))
    given = {
        "weights_init": [0.3, 0.7],
        "means_init": start.means.double(),
        "precisions_init": start.covariances.double().inverse(),
    }
    theirs = TheirMixture(2, max_iter=1, reg_covar=0, **given)
    with warnings.catch_warnings(action="ignore"):
        theirs.fit(rows.double())
    np.testing.assert_allclose(ours.means, theirs.means_, atol=1e-4)
    np.testing.assert_allclose(ours.covariances, theirs.covariances_, atol=1e-4)


def test_em_finds_a_known_covariance_through_gaps():
    covariance = positive_definite(4)
    rows = MultivariateNormal(torch.ones(4), covariance).sample((20_000,))
    incomplete = IncompleteRows.of(rows, torch.rand(rows.shape) < 0.6)
    mixture = GaussianMixture(torch.ones(1), torch.zeros(1, 4), torch.eye(4)[None])
    for _ in range(25):
        mixture = maximise(
            condition_on_observed(mixture, incomplete), torch.ones(20_000), torch.zeros(4)
        )
    assert (mixture.covariances[0] - covariance).norm() < 0.04 * covariance.norm()


def test_blending_halfway_gives_the_moments_of_both_samples():
    points, labels = torch.randn(90, 3).cumsum(0), torch.randint(2, (90,))
    first, second, both = (
        GaussianMixture.of_clusters(points[x], labels[x], 2)
        for x in (slice(30), slice(30, 90), slice(90))
    )
    weights, *moments = astuple(blend(first, second, 0.5))
    assert_close([2 * weights, *moments], astuple(both))


def test_a_piece_of_the_generator_is_its_components_conditional_mean():
    means, covariances = torch.tensor([[-30.0, 0, 0, 0], [30, 5, 0, 0]]), positive_definite(2, 4)
    generator = Piecewise("3").assemble((4,), latent_dim=2).requires_grad_(False)
    generator.adopt(GaussianMixture(torch.ones(2), means, covariances))
    samples = MultivariateNormal(means, covariances).sample((20_000,))
    latents = generator.encode(samples.flatten(0, 1))
    assert_close(latents.T.cov(), torch.eye(2), atol=0.03, rtol=0)
    for rows in samples.unbind(1):
        inputs = functional.pad(generator.encode(rows), (1, 0), value=1.0).double()
        regression = inputs @ torch.linalg.lstsq(inputs, rows.double()).solution
        assert (generator(generator.encode(rows)) - regression).abs().mean() < 0.03


def test_both_solvers_of_masked_regressions_agree_with_the_normal_equations(monkeypatch):
    monkeypatch.setattr(regressions, "ITERATIONS", 12)
    mask, inputs, targets = (torch.rand(6, 40) < 0.5).float(), torch.randn(40, 5), torch.randn(6, 5)
    covariance, prior = 0.1 * positive_definite(1, 5), positive_definite(1, 5)
    precisions = inputs.T * mask[:, None] @ inputs + mask.sum(1)[:, None, None] * covariance + prior
    for solver in (regressions.Regressions, regressions.LargeRegressions):
        solved = solver(mask, inputs, covariance, prior)
        assert_close(solved.solve(targets, 0 * targets), torch.linalg.solve(precisions, targets))
        expected = precisions.inverse().mean(0)
        assert (solved.covariances.mean(0) - expected).norm() < 0.1 * expected.norm()


def test_total_variation_reaches_the_least_that_a_general_optimiser_finds():
    matrix, truth = torch.randn(64, 24) / 8, torch.zeros(1, 1, 8, 8)
    truth[..., 2:6, 3:] = 1
    known = Measurements(truth.flatten(1) @ matrix + 0.02 * torch.randn(1, 24))
    data = DataFit(
        lambda x, _: x.flatten(1) @ matrix,
        known,
        torch.full((1, 24), 400.0),
        (1, 8, 8),
        0.05,
        -np.inf,
        torch.ones(1, 1, 8, 8),
    )

    def objective(flat, smoothing=1e-6):
        picture = torch.tensor(flat, requires_grad=True)
        square = picture.view(8, 8)
        down, across = (
            square.diff(dim=0, append=square[-1:]),
            square.diff(dim=1, append=square[:, -1:]),
        )
        misfit = 200 * (picture @ matrix.double() - known.values).square().sum()
        value = misfit + 2 * (down**2 + across**2 + smoothing).sqrt().sum()
        return value.item(), torch.autograd.grad(value, picture)[0].numpy()

    best = minimize(objective, np.zeros(64), jac=True, method="L-BFGS-B").x
    ours = TotalVariation(data, 0 * truth).solve(2.0).flatten().double().numpy()
    assert objective(ours, 0)[0] < 1.01 * objective(best, 0)[0]
