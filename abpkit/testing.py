"""The contract checks that every built-in plugin passes. Call them from your own tests.

Each takes a spec, so it also checks that the plugin is installed, and raises `AssertionError`.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.component import Component, Layout
from abpkit.model.observation import Likelihood, Sensor
from abpkit.model.prior import Neighbours
from abpkit.model.registry import Registry
from abpkit.runtime.seeds import stream

__all__ = ["check_observation", "check_prior"]
_BATCH = 4


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(complaint)


def _close(first: Tensor, second: Tensor, tolerance: float = 1e-3) -> bool:
    return bool((first - second).norm() <= tolerance * second.norm() + 1e-6)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).flatten(1).sum(1)


def check_observation(spec: str, shape: tuple[int, ...] = (3, 16, 12), linear: bool = True) -> None:
    """Check an `--obs` spec on signals of a shape: (C, H, W), (C, T) or (C,).

    With `linear`, the sensor must also pass the adjoint test.
    """
    observation, rng = Registry().observation(spec), stream(0, "check")
    sensor, likelihood = observation.sensor, observation.likelihood
    layout, signals = Layout(shape), torch.rand(_BATCH, *shape, generator=rng)
    sensor.prepare(layout, rng)
    clean = sensor(signals)
    likelihood.prepare(replace(layout, shape=tuple(clean.shape[1:])), rng)
    _check_sensor(sensor, signals, linear)

    if sensor.simulates:
        first, again = (observation.measure(signals, stream(1)) for _ in range(2))
        _require(first.values.shape == clean.shape, "measure and forward differ in shape")
        _require(first.values.equal(again.values), "measure uses randomness other than its rng")
        _require(not first.values[~first.observed].any(), "measure keeps hidden values")
    hidden = torch.rand(clean.shape, generator=rng) < 0.3
    _check_likelihood(likelihood, Measurements.without(likelihood.quantise(clean), hidden))
    _check_state(sensor, likelihood)


def _check_sensor(sensor: Sensor, signals: Tensor, linear: bool) -> None:
    leaf = signals.clone().requires_grad_()
    measured = sensor(leaf)
    _require(measured.ndim >= 2 and len(measured) == _BATCH, "forward must keep the batch axis")
    _require(measured.requires_grad, "forward is not differentiable")
    _require(_close(sensor(signals[1:2]), measured[1:2].detach()), "forward mixes examples")
    if linear:
        probe = torch.randn(measured.shape, generator=stream(2))
        (back,) = torch.autograd.grad(measured, leaf, probe)
        _require(
            _close(_dot(signals, back), _dot(measured.detach(), probe)),
            "the adjoint test fails: <Sx, y> differs from <x, S'y>",
        )


def _check_likelihood(likelihood: Likelihood, measurements: Measurements) -> None:
    rng, (_, channels, *size) = stream(3), measurements.values.shape
    shape = (_BATCH, channels * max(likelihood.logits, 1), *size)
    prediction = torch.rand(shape, generator=rng)
    energy, gradient = likelihood.energy_and_gradient(prediction, measurements)
    _require(energy.shape == (_BATCH,), "energy must give one number an example")
    _require(_close(likelihood.energy(prediction, measurements), energy), "the energies differ")

    nudge = 0.01 * gradient.sign()
    above, below = (likelihood.energy(prediction + s * nudge, measurements) for s in (1, -1))
    _require(_close(_dot(gradient, nudge), (above - below) / 2, 0.02), "the gradient is wrong")

    altered = replace(measurements, values=measurements.values.where(measurements.observed, 1))
    others = likelihood.energy_and_gradient(prediction, altered)
    _require(others[0].equal(energy) and others[1].equal(gradient), "hidden values matter")

    first, again = (likelihood.sample(prediction, stream(4)) for _ in range(2))
    _require(first.equal(again), "sample uses randomness other than its rng")
    _require(first.shape == likelihood.mean(prediction).shape == altered.values.shape, "bad shape")


def _check_state(*components: Component) -> None:
    for component in components:
        _require(not list(component.parameters()), "state must be buffers, not parameters")
        finite = all(buffer.isfinite().all() for buffer in component.buffers())
        _require(finite, "a buffer is not finite")


def check_prior(spec: str, shape: tuple[int, ...] = (5,)) -> None:
    """Check a `--prior` spec on latents of a shape: (d,), or (d, *grid) for a field."""
    prior, rng = Registry().prior(spec), stream(0, "check")
    prior.prepare(Layout(shape, bounded=False, ordered=True), rng)
    unfitted, sequence = copy.deepcopy(prior), torch.randn(60, *shape, generator=rng)
    sequence = (sequence + sequence.roll(1, 0)) / 2**0.5
    before = sequence.clone()
    prior.fit(sequence, torch.ones(shape[0]))
    _require(sequence.equal(before), "fit changes the latents")
    _check_state(prior)

    index = torch.tensor([0, 7, 20, 59])
    latents, neighbours = sequence[index], Neighbours(sequence, index)
    gradient = prior.gradient(latents, neighbours)
    gradient = -latents if gradient is None else gradient
    nudge = 0.002 * gradient.sign()
    above, below = (prior.energy(latents + s * nudge, neighbours) for s in (1, -1))
    _require(above.shape == (_BATCH,), "energy must give one number an example")
    _require(_close(_dot(gradient, nudge), (below - above) / 2, 0.02), "the gradient is wrong")
    _require(torch.as_tensor(prior.curvature()).min() > 0, "curvature must be positive")

    drawn = prior.sample((_BATCH, *shape), stream(1))
    _require(drawn.shape == (_BATCH, *shape) and drawn.isfinite().all(), "sample is malformed")
    _require(drawn.equal(prior.sample(drawn.shape, stream(1))), "sample ignores its rng")
    for name in unfitted.state_dict():
        setattr(unfitted, name, prior.state_dict()[name])
    restored = unfitted.sample(drawn.shape, stream(1))
    _require(restored.equal(drawn), "what fit learns must be in buffers that prepare registers")
