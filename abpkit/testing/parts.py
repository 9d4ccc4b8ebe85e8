"""The checks of an observation model, a prior and a generator."""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.api.parts import AnyGenerator, AnyObs, AnyPrior
from abpkit.core.priors import Neighbours
from abpkit.data.measurements import Measurements
from abpkit.model.component import Component, Layout
from abpkit.model.contracts import is_close, verify_generator, verify_sensor
from abpkit.model.field import FieldGenerator
from abpkit.model.likelihood import Likelihood
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior, loss_of
from abpkit.model.registry import Registry
from abpkit.runtime.distributed import load_state
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream
from abpkit.testing.complaints import asserting, require

_BATCH = 4
_SHAPES = {2: (3, 16, 12), 1: (1, 200), 0: (6,)}  # By axes.


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).flatten(1).sum(1)


def _check_slope(gradient: Tensor, energy: Callable[[Tensor], Tensor]) -> None:
    """Compare a gradient with differences of each example's `energy` a given step away."""
    step = 0.003 * gradient.sign()
    above = energy(step)
    below = energy(-step)
    require(above.shape == (_BATCH,), "energy must give one number an example")
    require(is_close(_dot(gradient, step), (above - below) / 2, 0.02), "the gradient is wrong")


def _check_buffers(component: Component) -> None:
    require(
        all(buffer.isfinite().all() for buffer in component.buffers()), "a buffer is not finite"
    )


def check_observation(
    spec: AnyObs,
    shape: tuple[int, ...] | None = None,
    linear: bool = True,
    acquisition: Tensor | None = None,
) -> None:
    """Check an `obs` on signals of a shape: (C, H, W), (C, T) or (C,).

    By default they are 16×12 pictures, in colour if it takes those and else grey. With `linear`,
    the sensor must also pass the adjoint test. acquisition: that of four examples or more, for a
    sensor that is given it and does not `acquire` it.

    Examples:
        >>> check_observation("masked:p0.5")
    """
    try:
        observation, signals, like = _prepared(spec, shape or _SHAPES[2], acquisition)
    except (AbpError, RuntimeError, ValueError):
        if shape:
            raise
        observation, signals, like = _prepared(spec, (1, *_SHAPES[2][1:]), acquisition)
    with asserting():
        verify_sensor(observation, signals, like)
    if linear:
        leaf = signals.clone().requires_grad_()
        probe = torch.randn(like.values.shape, generator=stream(2))
        (back,) = torch.autograd.grad(observation.sense(leaf, like), leaf, probe)
        require(
            is_close(_dot(signals, back), _dot(like.values, probe)),
            "the adjoint test fails: <Sx, y> differs from <x, S'y>",
        )
    if observation.sensor.simulates:
        first, again = (observation.measure(signals, stream(1), like.acquisition) for _ in range(2))
        require(first.values.shape == like.values.shape, "measure and forward differ in shape")
        require(first.values.equal(again.values), "measure uses randomness other than its rng")
        require(not first.values[~first.observed].any(), "measure keeps hidden values")
    _check_likelihood(observation.likelihood, like.values.shape)
    for component in (observation.sensor, observation.likelihood):
        learns = any(weight.requires_grad for weight in component.parameters())
        require(not learns, "its parameters would never learn: make them buffers")
        _check_buffers(component)


def _prepared(
    spec: AnyObs, shape: tuple[int, ...], acquisition: Tensor | None
) -> tuple[Observation, Tensor, Measurements]:
    observation = Registry().observation(spec)
    rng = stream(0, "check")
    layout = Layout(shape)
    signals = torch.rand(_BATCH, *shape, generator=rng)
    observation.sensor.prepare(layout, rng)
    if acquisition is None:
        first, again = (
            [observation.sensor.acquire(row, stream(row)) for row in range(_BATCH)]
            for _ in range(2)
        )
        if first[0] is not None:
            acquisition, other = (
                torch.stack([torch.as_tensor(x) for x in y]) for y in (first, again)
            )
            require(acquisition.equal(other), "acquire uses randomness other than its rng")
    like = Measurements(signals, None, None if acquisition is None else acquisition[:_BATCH])
    like = replace(like, values=observation.sense(signals, like).detach())
    observation.likelihood.prepare(replace(layout, shape=tuple(like.values.shape[1:])), rng)
    return observation, signals, like


def _check_likelihood(likelihood: Likelihood, shape: torch.Size) -> None:
    # Predictions keep clear of 0 and 1, where a rate or a probability ends.
    rng, outputs = stream(3), shape[1] * max(likelihood.logits, 1)
    prediction, cause = 0.25 + 0.5 * torch.rand(2, _BATCH, outputs, *shape[2:], generator=rng)
    drawn, again = (likelihood.sample(cause, stream(4)) for _ in range(2))
    require(drawn.equal(again), "sample uses randomness other than its rng")
    require(drawn.shape[1:] == likelihood.mean(cause).shape[1:] == shape[1:], "bad shape")
    known = Measurements.without(drawn.float(), torch.rand(drawn.shape, generator=rng) < 0.3)

    energy, gradient = likelihood.energy_and_gradient(prediction, known)
    _check_slope(gradient, lambda step: likelihood.energy(prediction + step, known))
    require(is_close(likelihood.energy(prediction, known), energy), "the energies differ")
    altered = replace(known, values=known.values.where(known.observed, 1))
    others = likelihood.energy_and_gradient(prediction, altered)
    require(others[0].equal(energy) and others[1].equal(gradient), "hidden values matter")


def check_prior(spec: AnyPrior, shape: tuple[int, ...] = (5,)) -> None:
    """Check a `prior` on latents of a shape: (d,), or (d, *grid) for a field.

    Examples:
        >>> check_prior("gaussian")
    """
    prior = copy.deepcopy(Registry().prior(spec))
    rng = stream(0, "check")
    prior.prepare(Layout(shape, bounded=False, ordered=True), rng)
    unfitted = copy.deepcopy(prior)
    sequence = torch.randn(60, *shape, generator=rng)
    sequence = (sequence + sequence.roll(1, 0)) / 2**0.5
    before = sequence.clone()
    prior.fit(sequence, torch.ones(shape[0]))
    require(sequence.equal(before), "fit changes the latents")
    _check_buffers(prior)

    index = torch.tensor([0, 7, 20, 59])
    latents = sequence[index]
    neighbours = Neighbours(sequence, index)
    gradient = prior.gradient(latents, neighbours)
    gradient = -latents if gradient is None else gradient
    _check_slope(-gradient, lambda step: prior.energy(latents + step, neighbours))
    require(torch.as_tensor(prior.curvature()).min() > 0, "curvature must be positive")

    drawn = prior.sample((_BATCH, *shape), stream(1))
    require(drawn.shape == (_BATCH, *shape) and drawn.isfinite().all(), "sample is malformed")
    require(drawn.equal(prior.sample(drawn.shape, stream(1))), "sample ignores its rng")
    load_state(unfitted, {name: prior.state_dict()[name] for name in unfitted.state_dict()})
    restored = unfitted.sample(drawn.shape, stream(1))
    require(is_close(restored, drawn), "what fit learns must be in buffers that prepare registers")
    _check_learning(prior, shape)


def _check_learning(prior: Prior, shape: tuple[int, ...]) -> None:
    """Check that the loss has a mean gradient of zero on the prior's own draws, as -log p must."""
    weights = [weight for weight in prior.parameters() if weight.requires_grad]
    slopes = []
    for turn in range(20 if weights else 0):
        draws = prior.sample((200, *shape), stream(5, turn)).detach()
        neighbours = Neighbours(draws, torch.arange(len(draws)))
        loss = loss_of(prior, draws, neighbours, stream(6, turn)).mean()
        require(loss.requires_grad, "loss does not depend on the parameters")
        found = torch.autograd.grad(loss, weights, materialize_grads=True)
        slopes.append(torch.cat([slope.flatten() for slope in found]))
    if slopes:
        variance, mean = torch.var_mean(torch.stack(slopes), 0)
        require(
            mean.square().sum() <= 30 * variance.sum() / len(slopes) + 1e-12,
            "loss lacks the log of the normalising constant, or sample draws from something else",
        )


def check_generator(
    spec: AnyGenerator, shape: tuple[int, ...] | None = None, latent_dim: int = 4
) -> None:
    """Check a `generator` on signals of a shape, by default a small one with the axes it makes.

    Examples:
        >>> check_generator("linear")
    """
    generator = Registry().generator(spec)
    shape = shape or _SHAPES[2 if generator.axes is None else generator.axes]
    with asserting():
        verify_generator(generator.assemble(shape, latent_dim))
    generator = copy.deepcopy(generator).eval()
    latents = torch.randn(_BATCH, *generator.latent_shape, generator=stream(0, "check"))
    outputs = generator(latents)
    require(outputs.isfinite().all(), "its output is not finite")
    require(outputs.equal(generator(latents)), "in evaluation mode it is random")
    require(is_close(generator(latents[1:2]), outputs[1:2]), "in evaluation mode it mixes examples")
    require(outputs.requires_grad, "it has no weights to learn")
    slopes = torch.autograd.grad(outputs.square().sum(), generator.weights, allow_unused=True)
    require(all(slope is not None for slope in slopes), "some weights have no effect")

    if isinstance(spec, str):
        rebuilt = Registry().generator(spec).assemble(shape, latent_dim).eval()
        rebuilt.load_state_dict(generator.state_dict())
        require(rebuilt(latents).equal(outputs), "what is random in build must be kept in buffers")
    if isinstance(generator, FieldGenerator):
        field = torch.randn(latent_dim, *[3] * len(shape[1:]), generator=stream(1))
        size = [3 * generator.stride] * len(shape[1:])
        with torch.no_grad():
            here, moved = (generator.render(field.roll(cells, -1), size) for cells in (0, 1))
        require(is_close(moved, here.roll(generator.stride, -1)), "its stride or reach is wrong")
