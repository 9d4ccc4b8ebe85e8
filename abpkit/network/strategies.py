"""How each preset infers Z once W is fixed: where it starts, how it moves, and what it returns."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.inference.chains import Dynamics
from abpkit.inference.curvature import diagonal_bound, gauss_newton
from abpkit.inference.map import MapSearch
from abpkit.methods.run import Run
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.network.network import Network
from abpkit.network.options import NetworkOptions
from abpkit.network.recoverer import (
    AntitheticMean,
    Inference,
    LinearModel,
    PosteriorMean,
    PosteriorMode,
    Recoverer,
)
from abpkit.network.residual import KrigedResidual
from abpkit.network.starts import FromMode, FromNearest, FromRegression, from_noise, from_zero
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Problem

TEST_STEP = 0.05  # The paper's s for examples that it did not train on.
CATCHING_UP = 3  # With many copies, each Z was last moved some time before training ended.
GUESSING = 8  # So many passes fit Z to a guess at the gaps.
SETTLING = 6  # So many steps then leave that guess behind.


def as_published(network: Network, problem: Problem, dynamics: Dynamics, seed: int) -> Recoverer:
    """The paper's inference: many short Langevin steps from noise."""
    run = network.run
    model = run.model.eval()
    dynamics = replace(dynamics, step_size=TEST_STEP)
    inference = Inference(model, problem, run.summary, dynamics, model.curvature, seed)
    estimate = PosteriorMean(inference, run.options.averaged_steps, not problem.complete)
    start = partial(from_noise, inference)
    return Recoverer(inference, start, run.options.inference_steps, 0, estimate)


def from_a_near_start(
    network: Network, problem: Problem, dynamics: Dynamics, seed: int
) -> Recoverer:
    """Preconditioned steps from a Z that already fits. Whole data gets the posterior's mode."""
    run = network.run
    model = run.model.eval()
    dynamics = dynamics.without_noise() if problem.complete else dynamics
    inference = Inference(model, problem, run.summary, dynamics, _curvature(run, problem), seed)
    linear = network.linear if problem.observation.sensor.direct else None
    recoverer = Recoverer(
        inference,
        start=partial(from_zero, inference),
        burn_in=run.options.inference_steps,
        catching_up=CATCHING_UP * network.is_augmented,
        estimate=PosteriorMean(inference, run.options.averaged_steps, not problem.complete),
        combine=None if problem.complete else _kriged_residual(network, problem, linear),
    )
    if model.latents.ndim > 2:  # No one training example is near a whole field.
        return recoverer
    nearest = FromNearest(inference, network.lifelike(model.inputs(slice(None))))
    recoverer = replace(recoverer, start=nearest)
    search = _search(network, problem.observation)
    if model.prior.couples_examples:
        return recoverer
    if problem.complete:
        is_plain = not (network.is_augmented or model.generator.logits or run.record.conditioning)
        if linear and is_plain:
            recoverer = replace(recoverer, start=FromRegression(inference, model.latents))
        mode = PosteriorMode(inference, search, run.options.averaged_steps)
        return replace(recoverer, estimate=mode)
    if linear is None:
        return recoverer

    # From further off, Z would fit the gaps' edges at any price.
    def guess(known: Measurements) -> Measurements:
        return Measurements(linear.fill(known), condition=known.condition)

    start = FromMode(inference, nearest, search, GUESSING, guess)
    return replace(recoverer, start=start, burn_in=SETTLING)


def from_the_mode(network: Network, problem: Problem, dynamics: Dynamics, seed: int) -> Recoverer:
    """L-BFGS does most of the moving, for a Z that cannot be turned to suit Langevin steps.

    The result is the posterior mean, which for a linear generator it finds exactly.
    """
    network = replace(network, sharpening=1.0) if not network.run.settings.robustness else network
    recoverer = from_a_near_start(network, problem, dynamics, seed)
    if problem.complete:
        return recoverer
    search = _search(network, problem.observation)
    passes = network.run.options.inference_steps
    start = FromMode(recoverer.inference, recoverer.start, search, passes)
    mean = AntitheticMean(PosteriorMean(recoverer.inference, network.run.options.averaged_steps))
    combine = recoverer.combine
    if isinstance(combine, KrigedResidual) and problem.observation.sensor.direct:
        combine = replace(combine, tests_residual=True)
    return replace(recoverer, start=start, burn_in=SETTLING, estimate=mean, combine=combine)


def in_steps(usual: Recoverer, options: NetworkOptions, dynamics: Dynamics) -> Recoverer:
    """A recoverer that takes just `recovery_steps` of the sampler, in place of a preset's own way.

    With gaps, f is averaged over the second half of them.
    """
    assert options.recovery_steps is not None
    inference = replace(usual.inference, dynamics=dynamics)
    averaged = 0 if inference.problem.complete else options.recovery_steps // 2
    burn_in = options.recovery_steps - averaged
    start = partial(from_noise, inference) if options.start == "prior" else usual.start
    estimate = PosteriorMean(inference, averaged)
    return Recoverer(inference, start, burn_in, burn_in, estimate, usual.combine)


def afresh(usual: Recoverer, network: Network) -> Recoverer:
    """A recoverer for a restart, which seeks a mode from noise before it goes on as usual."""
    inference = usual.inference
    options = network.run.options
    start = partial(from_noise, inference)
    if options.recovery_steps is not None or inference.model.latents.ndim > 2:
        return replace(usual, start=start)
    search = _search(network, inference.problem.observation)
    return replace(usual, start=FromMode(inference, start, search, options.inference_steps))


def _kriged_residual(
    network: Network, problem: Problem, linear: LinearModel | None
) -> KrigedResidual:
    mean = network.run.summary.mean_signal(network.run.model.generator)
    residual = network.residual(problem.store, problem.observation)
    return KrigedResidual(residual, linear or (lambda known: mean), mean)


def _search(network: Network, observation: Observation) -> MapSearch:
    likelihood = observation.likelihood
    if not isinstance(likelihood, DefaultLikelihood):
        return MapSearch(observation)
    sharper = likelihood.sharpened(network.sharpening)
    return MapSearch(Observation(observation.sensor, sharper, observation.spec), network.sharpening)


def _curvature(run: Run, problem: Problem) -> Tensor:
    observation = problem.observation
    trained = run.model.observation
    is_alike = observation.likelihood is trained.likelihood and observation.sensor.direct
    if observation is trained or is_alike:
        return run.model.curvature
    return probed_curvature(run, problem)


def probed_curvature(run: Run, problem: Problem) -> Tensor:
    """The curvature of each factor under a problem's observation model, measured afresh."""
    rng = stream(run.settings.seed, "probe")
    size = run.settings.batch_size
    return diagonal_bound(gauss_newton(run.model, problem.observation, problem.store, size, rng))
