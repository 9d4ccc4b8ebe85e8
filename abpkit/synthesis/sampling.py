"""New signals from a trained model: f(Z) for latents that no example had."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.media.video.medium import Video
from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator, cells_needed
from abpkit.model.model import Model
from abpkit.runtime.seeds import stream

GRID_REACH = 2.0  # The paper's panel covers [-2, 2]².


def _renderer(model: Model, for_prior: bool = True) -> Generator:
    """A copy of the generator in float32, so that a sample is the same on any processor.

    The paper normalises samples by their own batch, which makes up for inferred latents being
    wider than the prior. A fixed batch of draws does that, and keeps samples apart.
    """
    generator = copy.deepcopy(model.generator)
    generator.autocast = False
    norms = [
        part for part in generator.modules() if isinstance(part, nn.BatchNorm1d | nn.BatchNorm2d)
    ]
    if norms and for_prior:
        for norm in norms:
            norm.momentum = 1.0
        count = 4 if isinstance(generator, FieldGenerator) else 64
        generator.train()(model.draw((count, *generator.latent_shape), stream(0, "statistics")))
    return generator.eval()


def fit_finishing(model: Model, measurements: Measurements, generated: Tensor) -> None:
    """Learn from the training data what `fast` adds to the f(Z) of a sample."""
    if not model.settings.tuned or not model.observation.sensor.direct or model.generator.logits:
        return
    residual, observed = measurements.values - generated, measurements.observed
    if isinstance(model.medium, Video):
        model.grain.fit_frames(residual, observed)
    elif isinstance(model.generator, FieldGenerator):
        model.grain.fit(generated, residual, observed)
        if model.medium.bounded:
            model.tones.fit(measurements.values, observed)


def _finished(model: Model, outputs: Tensor, rng: torch.Generator) -> Tensor:
    likelihood, outputs = model.observation.likelihood, outputs.cpu()
    model.grain.add_to(outputs, rng)
    model.tones.match(outputs)
    # In a table the noise is part of each column's spread. In a picture it would only be noise.
    if model.medium.axes == 0 and model.observation.sensor.direct:
        outputs = likelihood.sample(outputs.to(model.runtime.device), rng)
    else:
        outputs = likelihood.quantise(likelihood.mean(outputs))
    return (outputs.clamp_(0, 1) if model.medium.bounded else outputs).cpu()


def decode(model: Model, latents: Tensor, rng: torch.Generator, inferred: bool = False) -> Tensor:
    """[count, channels, ...] signals of the model's own size, for drawn or `inferred` latents."""
    generator, parts = _renderer(model, not inferred), latents.split(model.settings.batch_size)
    return torch.cat([_finished(model, generator(part), rng) for part in parts])


def sample(model: Model, count: int, rng: torch.Generator) -> Tensor:
    """Signals of the model's own size. Under a prior that couples them, they are a sequence."""
    if isinstance(model.generator, FieldGenerator):
        return torch.stack([grow(model, model.record.shape[1:], rng) for _ in range(count)])
    return decode(model, model.draw((count, model.settings.latent_dim), rng), rng)


def grow(model: Model, size: Sequence[int], rng: torch.Generator, wrap: bool = False) -> Tensor:
    """One [channels, *size] texture or sound. With `wrap`, each end continues the other."""
    generator = _renderer(model)
    assert isinstance(generator, FieldGenerator)
    grid = cells_needed(size, generator.stride)
    whole = [cells * generator.stride for cells in grid]
    if not wrap:
        grid = tuple(cells + 2 * generator.reach for cells in grid)
    field = model.draw((1, generator.latent_dim, *grid), rng)[0]
    output = generator.render(field, whole if wrap else size)
    if wrap:
        output = resample_periodic(output, size)
    return _finished(model, output[None], rng)[0]


def resample_periodic(signal: Tensor, size: Sequence[int]) -> Tensor:
    """[channels, *size] from one period of a signal, by cutting or padding its spectrum."""
    for axis, side in enumerate(size, start=1):
        if signal.shape[axis] != side:
            spectrum = torch.fft.rfft(signal, dim=axis, norm="forward")
            signal = torch.fft.irfft(spectrum, side, dim=axis, norm="forward")
    return signal


def grid_latents(side: int) -> Tensor:
    """[side², 2]: an even grid over the plane, row by row."""
    steps = torch.linspace(-GRID_REACH, GRID_REACH, side)
    return torch.cartesian_prod(steps, steps).flip(1)


def slerp(start: Tensor, end: Tensor, steps: int) -> Tensor:
    """[steps, ..., d]: turn at an even rate from `start` to `end`, and blend their lengths."""
    share = torch.linspace(0, 1, steps, device=start.device).view(-1, *[1] * start.ndim)
    first, last = functional.normalize(start, dim=-1), functional.normalize(end, dim=-1)
    cosine = (first * last).sum(-1, keepdim=True).clamp(-1, 1)
    sideways, angle = functional.normalize(last - cosine * first, dim=-1), share * cosine.acos()
    length = start.norm(dim=-1, keepdim=True).lerp(end.norm(dim=-1, keepdim=True), share)
    path: Tensor = length * (angle.cos() * first + angle.sin() * sideways)
    return path


def interpolated_latents(corners: Tensor, steps: int) -> Tensor:
    """A row between two latents, or a square between four, row by row."""
    if len(corners) == 2:
        return slerp(corners[0], corners[1], steps)
    top, bottom = slerp(corners[0], corners[1], steps), slerp(corners[2], corners[3], steps)
    return slerp(top, bottom, steps).flatten(0, 1)
