"""The posterior's energy, against torch's own distributions and autograd."""

import subprocess
import sys

import pytest
import torch
from scipy import integrate
from torch import distributions, nn
from torch.testing import assert_close

from abpkit import core


def poisson(prediction):
    return distributions.Poisson((prediction + (prediction**2 + 1).sqrt()) / 2)


SIGMAS = torch.tensor([0.5, 2.0], dtype=torch.float64)
# Each has the shape of one example's prediction, and the same law by torch.
LAWS = {
    "gaussian": (core.Gaussian(0.3), (2, 5), lambda x: distributions.Normal(x, 0.3)),
    "channels": (core.Gaussian(SIGMAS), (2, 5), lambda x: distributions.Normal(x, SIGMAS[:, None])),
    "bernoulli": (core.Bernoulli(), (2, 5), lambda x: distributions.Bernoulli(logits=x)),
    "categorical": (
        core.Categorical(),
        (3, 2, 5),
        lambda x: distributions.Categorical(logits=x.movedim(1, -1)),
    ),
    "poisson": (core.Poisson(), (2, 5), poisson),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("mask_shape", [(4, 2, 5), (4, 1, 5), (5,)])
def test_the_energy_is_the_joint_density_with_its_gradients(name, mask_shape):
    likelihood, shape, law = LAWS[name]
    net = nn.Sequential(nn.Linear(3, torch.Size(shape).numel()), nn.Unflatten(1, shape)).double()
    z = torch.randn(4, 3, dtype=torch.float64, requires_grad=True)
    y, seen = law(net(z)).sample().double(), torch.rand(mask_shape) < 0.7
    expected = -(law(net(z)).log_prob(y) * seen).flatten(1).sum(1)
    expected = expected - distributions.Normal(0, 1).log_prob(z).sum(1)

    posterior = core.Posterior(net, y.where(seen, torch.nan), observed=seen, likelihood=likelihood)
    assert_close(posterior.energy(z), expected)
    inputs, weights = [z, *net.parameters()], torch.rand(4, dtype=torch.float64)
    wanted = torch.autograd.grad(expected, inputs, weights, retain_graph=True)
    assert_close(torch.autograd.grad(posterior.energy(z), inputs, weights), wanted)
    point = posterior.at(z, learning=inputs[1:])
    found = point.gradient, *(weight.grad for weight in inputs[1:])
    assert_close(found, torch.autograd.grad(expected.sum(), inputs))


def test_heavy_tails_still_integrate_to_one():
    likelihood = core.Gaussian(0.7, robustness=3.0)

    def density(y):
        return float((-likelihood.energy(torch.zeros(1, 1), torch.tensor([[y]]))).exp())

    assert integrate.quad(density, -60, 60, points=[0], epsabs=1e-5)[0] == pytest.approx(1, 1e-4)


def test_sigma_can_be_learned():
    sigma, y, z = torch.tensor(0.7, requires_grad=True), torch.randn(9, 2), torch.randn(9, 2)
    y[0, 0] = torch.nan
    energy = core.Posterior(torch.tanh, y, likelihood=core.Gaussian(sigma)).energy(z).sum()
    expected = -distributions.Normal(z.tanh()[~y.isnan()], sigma).log_prob(y[~y.isnan()]).sum()
    assert_close(*(torch.autograd.grad(value, sigma) for value in (energy, expected)))


def test_a_complex_sensor_and_a_condition_reach_the_energy():
    z, shifts = torch.randn(2, 4, 6)
    y = torch.randn(4, 6, dtype=torch.complex64)
    y[1, 2] = torch.nan
    posterior = core.Posterior(torch.add, y, sensor=torch.fft.fft, condition=shifts)
    misfit = (torch.fft.fft(z + shifts) - y).abs().square().nansum(1) / (2 * 0.3**2)
    assert_close(posterior.at(z).data_energy, misfit)


def test_a_mistake_is_named():
    y, z = torch.zeros(4, 6), torch.zeros(4, 2)
    with pytest.raises(ValueError, match=r"the prediction is \[4, 2\], and y needs \[4, 6\]"):
        core.Posterior(torch.tanh, y).energy(z)
    with pytest.raises(ValueError, match=r"observed: it is \[5\]"):
        core.Posterior(torch.tanh, y, observed=torch.ones(5))
    with pytest.raises(TypeError, match="prior: it is of type str"):
        core.Posterior(torch.tanh, y, prior="gaussian")


def test_the_six_lines_learn_a_known_subspace_from_incomplete_data():
    truth = torch.randn(300, 2) @ torch.randn(2, 12)
    seen = torch.rand(300, 12) < 0.6
    y = (truth + 0.3 * torch.randn(300, 12)).where(seen, torch.nan)
    net, z, rng = nn.Linear(2, 12), torch.zeros(300, 2), torch.Generator().manual_seed(0)
    optimiser = torch.optim.Adam(net.parameters(), 0.05)
    batches = [visit.rows for visit in core.visits(25, 300, batch_size=100, rng=rng)]

    for rows in batches:
        posterior = core.Posterior(net, y[rows], observed=seen[rows], likelihood=core.Gaussian(0.3))
        z[rows] = core.Langevin(0.1).run(posterior, z[rows], steps=20, rng=rng)
        optimiser.zero_grad()
        posterior.energy(z[rows]).mean().backward()
        optimiser.step()

    assert (net(z) - truth)[~seen].abs().mean() < 0.3 * truth.abs().mean()


def test_the_core_loads_nothing_else_of_ours_and_no_pandas():
    code = "import sys, abpkit.core; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    others = {x for x in loaded.split() if x.startswith(("abpkit.", "abpkit_plugins", "pandas"))}
    outside = {name for name in others if not name.startswith("abpkit.core")}
    assert outside == {"abpkit.runtime", "abpkit.runtime.errors"}  # `abpkit.AbpError` is there.
