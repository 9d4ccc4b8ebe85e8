"""The presets, as plain values. docs/architecture.md gives the reason for each difference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from abpkit.inference.chains import Dynamics
from abpkit.media.schema import Schema
from abpkit.methods.run import Run
from abpkit.model.modules import FrozenGenerator, ModuleGenerator
from abpkit.model.prior import Prior
from abpkit.network import strategies
from abpkit.network.network import Network
from abpkit.network.options import NetworkOptions
from abpkit.network.recoverer import Recoverer
from abpkit.validation.problem import Problem


@dataclass(frozen=True)
class Preset:
    """The choices that no option changes. The defaults are the paper's.

    Attributes:
        trains: W is learned, and not left as it was given.
        adapter: What a user's own module becomes.
        strategy: How Z is inferred once W is fixed.
        starts_from_components: Z starts at the principal components, and is held there a while.
        preconditions: Z is kept standardised, and each factor has a step size of its own.
        prior_learns_online: A prior that can be fitted all through training acts on the chains.
        max_drift: The furthest that a factor drifts in one step.
        shows_spread: A preview shows the spread of some completions.
        adds_detail: Samples have more than f(Z).
        renormalises: Samples are normalised by the batch statistics of draws from the prior.
    """

    trains: bool = True
    adapter: type[ModuleGenerator] = ModuleGenerator
    strategy: Callable[[Network, Problem, Dynamics, int], Recoverer] = strategies.as_published
    starts_from_components: bool = False
    preconditions: bool = False
    prior_learns_online: bool = False
    max_drift: float = math.inf
    shows_spread: bool = False
    adds_detail: bool = False
    renormalises: bool = True


PAPER = Preset()
FAST = Preset(
    strategy=strategies.from_a_near_start,
    starts_from_components=True,
    preconditions=True,
    prior_learns_online=True,
    max_drift=0.5,  # It keeps a stale preconditioner from throwing Z far.
    shows_spread=True,
    adds_detail=True,
    renormalises=False,  # Z is standardised, so draws are like it.
)
WRAPPED = replace(  # For a generator that was trained elsewhere.
    FAST,
    trains=False,
    adapter=FrozenGenerator,
    strategy=strategies.from_the_mode,
    starts_from_components=False,
)
PRESETS = {"paper": PAPER, "fast": FAST, "wrapped": WRAPPED}


def preset_of(run: Run) -> Preset:
    return PRESETS[run.settings.preset]


def dynamics_of(run: Run[NetworkOptions, Schema]) -> Dynamics:
    """How a run's chains move."""
    preset = preset_of(run)
    prior = run.model.prior
    if prior.learns_online and not preset.prior_learns_online:
        prior = Prior()
    return Dynamics(
        run.sampler,
        prior,
        run.options.step_size,
        run.options.temperature,
        run.settings.batch_size,
        preset.max_drift,
    )


def recoverer_of(network: Network, problem: Problem, seed: int) -> Recoverer:
    """The recoverer that a network's preset gives for a problem, unless its steps are set."""
    run = network.run
    dynamics = dynamics_of(run)
    usual = preset_of(run).strategy(network, problem, dynamics, seed)
    if run.options.recovery_steps is None:
        return usual
    return strategies.in_steps(usual, run.options, dynamics)
