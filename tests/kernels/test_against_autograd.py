"""Each twin and each Triton kernel, against autograd on the plain formula, at odd shapes."""

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Categorical, MultivariateNormal, Poisson
from torch.nn.functional import silu
from torch.testing import assert_close

from abpkit_kernels import TWINS, philox, triton_kernels

SHAPES = [(1, 1), (3, 7), (2, 3, 5, 7), (3, 2, 531)]


@pytest.fixture(params=["twin", "triton"])
def kernels(request):
    if request.param == "twin":
        yield TWINS
        return
    pytest.importorskip("triton")
    with torch.device("cuda" if torch.cuda.is_available() else "cpu"):
        yield triton_kernels()


def random_mask(shape, kind):
    return {
        "none": None,
        "each": torch.rand(shape) < 0.6,
        "shared": torch.rand(shape[0], 1, *shape[2:]) < 0.6,
    }[kind]


def assert_matches(result, cost, leaf, mask):
    energy = (cost if mask is None else cost * mask).flatten(1).sum(1)
    (gradient,) = torch.autograd.grad(energy.sum(), leaf)
    assert_close(result, (energy.float(), gradient.float()), rtol=2e-5, atol=2e-5)


masks = pytest.mark.parametrize("mask_kind", ["none", "each", "shared"])
shapes = pytest.mark.parametrize("shape", SHAPES)


@shapes
@masks
@pytest.mark.parametrize("robustness", [0.0, 3.0])
def test_masked_residual(kernels, shape, mask_kind, robustness):
    prediction, target, sigma = torch.randn(shape), torch.randn(shape), 0.5 + torch.rand(shape[1])
    mask, leaf = random_mask(shape, mask_kind), prediction.double().requires_grad_()
    scaled = (leaf - target) / sigma.view(-1, *[1] * (len(shape) - 2))
    cost = scaled**2 / 2
    if robustness:
        cost = ((1 + (robustness * scaled) ** 2).sqrt() - 1) / robustness**2
    poisoned = target if mask is None else target.where(mask, torch.nan)
    result = kernels.masked_residual(prediction, poisoned, mask, sigma, robustness)
    assert_matches(result, cost, leaf, mask)


def test_masked_residual_takes_channels_last_bfloat16(kernels):
    prediction = torch.randn(2, 3, 5, 7).bfloat16().contiguous(memory_format=torch.channels_last)
    target = torch.randn(2, 3, 5, 7)
    _, gradient = kernels.masked_residual(prediction, target, None, torch.ones(3))
    assert_close(gradient, prediction.float() - target)


@shapes
@masks
@pytest.mark.parametrize("scale", [1, 200])
def test_bernoulli(kernels, shape, mask_kind, scale):
    logits, target = scale * torch.randn(shape), torch.randint(2, shape).float()
    mask, leaf = random_mask(shape, mask_kind), logits.double().requires_grad_()
    cost = -Bernoulli(logits=leaf).log_prob(target.double())
    assert_matches(kernels.bernoulli_energy(logits, target, mask), cost, leaf, mask)


@shapes
@masks
@pytest.mark.parametrize("scale", [1, 200])
def test_categorical(kernels, shape, mask_kind, scale):
    logits, target = scale * torch.randn(shape[0], 5, *shape[1:]), torch.randint(5, shape)
    mask, leaf = random_mask(shape, mask_kind), logits.double().requires_grad_()
    cost = -Categorical(logits=leaf.movedim(1, -1)).log_prob(target)
    assert_matches(kernels.categorical_energy(logits, target.float(), mask), cost, leaf, mask)


@pytest.mark.parametrize("dimension", [1, 7, 37])
def test_var_gradient(kernels, dimension):
    transition, spread = torch.randn(2, dimension, dimension) / dimension**0.5
    innovation = spread @ spread.T + torch.eye(dimension)
    sequence, frames = torch.randn(9, dimension, requires_grad=True), torch.tensor([0, 3, 5, 8])
    steps = MultivariateNormal(sequence[:-1] @ transition.T, innovation).log_prob(sequence[1:])
    (expected,) = torch.autograd.grad(steps.sum() - sequence[0].square().sum() / 2, sequence)
    precision, sequence = innovation.inverse(), sequence.detach()
    blocks = torch.stack([precision, precision @ transition, transition.T @ precision @ transition])
    result = kernels.var_gradient(sequence[frames], sequence, frames, blocks)
    assert_close(result, expected[frames], rtol=1e-4, atol=2e-5)


@shapes
@pytest.mark.parametrize("own_prior", [False, True])
@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_langevin_update(kernels, shape, own_prior, temperature):
    latents, step = torch.randn(shape, requires_grad=True), torch.rand(shape[:2])
    data_energy = latents.sin().sum()
    log_prior = -latents.abs().sum() if own_prior else -latents.square().sum() / 2
    data, prior = (torch.autograd.grad(term, latents)[0] for term in (data_energy, log_prior))
    latents, keys, seed, counter = latents.detach(), torch.arange(shape[0]) * 10**9, 2**62 + 5, 7
    result = kernels.langevin_update(
        latents, data, prior if own_prior else None, step, keys, seed, counter, temperature, 0.4
    )
    step = step.view(*shape[:2], *[1] * (len(shape) - 2))
    noise = philox.normal(keys, latents[0].numel(), seed, counter).view(shape)
    drift = (step / 2 * (prior - data)).clamp(-0.4, 0.4)
    assert_close(result, latents + drift + (temperature * step).sqrt() * noise)


def noise(kernels, keys, seed=1, counter=0, length=4000):
    zeros = torch.zeros(len(keys), length)
    step, keys = torch.ones_like(zeros), torch.tensor(keys)
    return kernels.langevin_update(zeros, zeros, None, step, keys, seed, counter)


def test_noise_is_standard_normal(kernels):
    draws = noise(kernels, range(5)).flatten().sort().values.double()
    gap = torch.special.ndtr(draws) - (torch.arange(len(draws)) + 0.5) / len(draws)
    assert gap.abs().max() < 1.63 / len(draws) ** 0.5  # Kolmogorov-Smirnov at 1%.
    assert float(draws.pow(4).mean()) == pytest.approx(3, abs=0.2)


def test_noise_never_repeats_across_examples_steps_or_seeds(kernels):
    visits = [(1, 0), (1, 1), (1, 2**32), (2, 0), (2**32 + 1, 0)]
    rows = torch.cat([noise(kernels, [0, 1, 2], *visit, length=1000) for visit in visits])
    assert (rows.corrcoef() - torch.eye(len(rows))).abs().max() < 0.13
    pairs = rows.reshape(-1, 2)  # A stream that was only shifted would share these.
    assert len(pairs.unique(dim=0)) == len(pairs)


def test_an_example_has_the_same_noise_in_any_batch(kernels):
    assert noise(kernels, [4, 9, 2], length=33)[1].equal(noise(kernels, [9], length=33)[0])


def test_philox_gives_the_published_test_vector():
    words = philox.philox(0, (torch.tensor(0),) * 4)
    assert [int(word) for word in words] == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]


@shapes
@masks
def test_poisson(kernels, shape, mask_kind):
    prediction, counts = 3 * torch.randn(shape), torch.randint(9, shape).float()
    mask, leaf = random_mask(shape, mask_kind), prediction.double().requires_grad_()
    rate = (4 * leaf + (16 * leaf**2 + 1).sqrt()) / 2
    cost = -Poisson(rate).log_prob(counts.double()) - (counts.double() + 1).lgamma()
    assert_matches(kernels.poisson_energy(prediction, counts / 4, mask, 4.0), cost, leaf, mask)


@masks
@pytest.mark.parametrize("levels", [(0, 0, 0, 0), (3, 0, 0, 2), (0, 1, 5, 0)])
def test_mixed(kernels, levels, mask_kind):
    counts, target = torch.tensor(levels), torch.randint(-1, 2, (7, 4)).float()
    target = (target % counts.clamp(min=1)).where(counts > 0, target)
    bounds = torch.tensor([[1e-3, 0.5, 0.1, 0.3], [-9, -1, -1, -9], [9, 1, 9, 1]])
    prediction, mask = torch.randn(7, 8 + sum(levels)), random_mask((7, 4), mask_kind)
    leaf = prediction.double().requires_grad_()
    scale, (half, floor, ceiling) = leaf[:, 4:8].exp().log1p() + 0.05, bounds.double()
    below, above = (((target + sign * half - leaf[:, :4]) / scale).sigmoid() for sign in (-1, 1))
    cost = -(above.where(target < ceiling, 1) - below.where(target > floor, 0)).log()
    for column, logits in enumerate(leaf[:, 8:].split(levels, 1)):
        if levels[column]:
            cost[:, column] = -Categorical(logits=logits).log_prob(target[:, column])
    tables = bounds, torch.tensor([0, *levels]).cumsum(0), torch.arange(4).repeat_interleave(counts)
    assert_matches(
        kernels.mixed_energy(prediction, target, mask, *tables, max(levels)), cost, leaf, mask
    )


@masks
@pytest.mark.parametrize(
    ("d", "width", "hidden"), [(1, 1, 0), (10, 12, 0), (7, 33, 19), (20, 32, 128)]
)
def test_dense_chain(kernels, d, width, hidden, mask_kind):
    linear = nn.Linear(d, width)
    sizes = [(d, hidden), (hidden, hidden), (hidden, width)] if hidden else []
    deep = [nn.Linear(*size) for size in sizes]
    affine = torch.randn(d, d) / d**0.5, torch.randn(d), torch.randn(width), 0.5 + torch.rand(width)
    start, step, target = torch.randn(3, d), torch.rand(3, d) / 50, torch.randn(3, width)
    mask, sigma = random_mask(target.shape, mask_kind), 0.5 + torch.rand(width)
    keys, seed, counter = torch.arange(3) * 10**9, 2**63 - 3, 2**32 - 2

    def energy(latents):
        inputs = latents @ affine[0] + affine[1]
        output = linear(inputs)
        if deep:
            output = output + deep[2](silu(deep[1](silu(deep[0](inputs)))))
        scaled = (affine[2] + affine[3] * output - target) / sigma
        cost = 4 * ((1 + (scaled / 2) ** 2).sqrt() - 1)
        return (cost if mask is None else cost * mask).sum() + latents.square().sum() / 2

    expected = start
    for index in range(4):
        drift = (-step / 2 * torch.func.grad(energy)(expected)).clamp(-0.1, 0.1)
        noise = philox.normal(keys, d, seed, counter + index)
        expected = (expected + drift + (0.3 * step).sqrt() * noise).detach()
    layers = [weight.detach() for layer in (linear, *deep) for weight in layer.parameters()]
    target = target if mask is None else target.where(mask, torch.nan)
    model = start, target, mask, affine, layers, sigma, 0.5
    result = kernels.dense_chain(*model, step, keys, seed, counter, 4, 0.3, 0.1)
    assert_close(result, expected, rtol=1e-3, atol=1e-3 if result.is_cuda else 2e-5)


def test_a_seed_and_a_counter_may_be_tensors(kernels):
    words = 2**63 - 3, 2**32 + 1
    assert noise(kernels, [4, 9], *words, 33).equal(
        noise(kernels, [4, 9], *map(torch.tensor, words), 33)
    )
