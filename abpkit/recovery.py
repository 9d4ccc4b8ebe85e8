"""With W fixed: infer latents, and from them recover the signals."""

import zlib
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.chains import Chains
from abpkit.curvature import diagonal_bound, gauss_newton
from abpkit.generators.field import FieldGenerator
from abpkit.interpolation import interpolate
from abpkit.measurements import Measurements
from abpkit.model import Model
from abpkit.observation import Observation
from abpkit.progress import Progress, Reporter
from abpkit.randomness import derive_seed, stream
from abpkit_kernels import philox

RESIDUAL_LENGTH = 6.0  # Y - f(Z) is fine detail: it stays alike over only so many positions.
CANDIDATES = 64
PAPER_TEST_STEP = 0.05


@dataclass(frozen=True)
class Recovery:
    """Latents, what the generator makes of them, and that plus what only Y can tell."""

    latents: Tensor
    generated: Tensor
    signals: Tensor


def recover_training_data(model: Model, measurements: Measurements, report: Reporter) -> Recovery:
    """Go on from the latents that training left."""
    latents = model.latents[: len(measurements)].clone()
    keys = torch.arange(len(latents), device=latents.device)
    chains = _chains(model, model.observation, measurements, latents, keys)
    return _recover(chains, 0, model.settings.seed, report)


def recover_new_data(
    model: Model, observation: Observation, measurements: Measurements, seed: int, report: Reporter
) -> Recovery:
    """Start afresh. Unless the prior couples them, no example depends on the others."""
    digests = [zlib.crc32(values.numpy().tobytes()) for values in measurements.values.cpu()]
    keys = torch.tensor(digests, device=model.runtime.device)
    shape = model.generator.latent_shape
    model.eval()
    if not model.settings.tuned:
        noise = philox.normal(keys, model.latents[0].numel(), derive_seed(seed, "start"), 0)
        latents = noise.unflatten(1, shape)
    elif isinstance(model.generator, FieldGenerator):
        latents = model.latents.new_zeros(len(keys), *shape)
    else:
        latents = _likeliest_training_latents(model, observation, measurements)
    chains = _chains(model, observation, measurements, latents, keys)
    return _recover(chains, model.settings.inference_steps, seed, report)


def _likeliest_training_latents(
    model: Model, observation: Observation, measurements: Measurements
) -> Tensor:
    candidates = model.latents[:: max(1, len(model.latents) // CANDIDATES)]
    predictions = observation.sensor(model.generator(candidates))
    choices = []
    for index in range(len(measurements)):
        copies = measurements[torch.full((len(candidates),), index)]
        choices.append(observation.likelihood.energy(predictions, copies).argmin())
    return candidates[torch.stack(choices)]


def _chains(
    model: Model,
    observation: Observation,
    measurements: Measurements,
    latents: Tensor,
    keys: Tensor,
) -> Chains:
    settings, curvature = model.settings, model.curvature
    sampler, step_size = settings.sampler, settings.step_size
    if not settings.tuned:
        step_size = PAPER_TEST_STEP
    elif observation.is_complete(measurements):
        sampler = "gradient"  # The result must be f of one Z, and the mode is the best one.
    trained = model.observation
    alike = observation.likelihood is trained.likelihood and observation.sensor.direct
    if settings.tuned and observation is not trained and not alike:
        curvature = diagonal_bound(gauss_newton(model, observation, stream(settings.seed, "probe")))
    return Chains(model, observation, measurements, latents, keys, sampler, step_size, curvature)


def _recover(chains: Chains, burn_in: int, seed: int, report: Reporter) -> Recovery:
    model, measurements, observation = chains.model.eval(), chains.measurements, chains.observation
    latents, likelihood, batches = chains.latents, observation.likelihood, chains.batches()
    complete, sweeps = (
        observation.is_complete(measurements),
        burn_in + model.settings.averaged_steps,
    )
    generated, draws = latents.new_zeros(len(latents), *model.record.shape), 1
    for sweep in range(sweeps):
        averaging = sweep >= burn_in and not complete
        for visited, rows in enumerate(batches, start=1):
            sampler = chains.sampler(rows, derive_seed(seed, "inference", sweep))
            state, info = sampler.step(sampler.init(latents[rows]))
            latents[rows] = state.latents
            if averaging:
                generated[rows] += model.clamp(likelihood.mean(info.start.output))
            report(Progress("inferring", (sweep + visited / len(batches)) / sweeps))
        draws += averaging
    for rows in batches:
        generated[rows] += model.clamp(likelihood.mean(model.generator(latents[rows])))
    generated /= draws

    if complete:
        signals = generated
    elif model.settings.tuned:
        signals = interpolate(measurements, observation.sensor, generated, RESIDUAL_LENGTH)
    elif observation.sensor.direct:
        signals = measurements.values.where(measurements.observed, generated)
    else:
        signals = generated
    signals = model.clamp(signals)
    if likelihood.logits:
        generated, signals = likelihood.quantise(generated), likelihood.quantise(signals)
    return Recovery(latents, generated, signals)
