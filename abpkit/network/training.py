"""Set a network up from its measurements, and make the stage that trains it."""

import math
from functools import partial

import torch

from abpkit.inference.chains import Chains
from abpkit.inference.diagnostics import chain_statistics
from abpkit.learning.back_propagation import BackPropagation
from abpkit.learning.course import MAIN
from abpkit.learning.extras import Extra, PriorFitting
from abpkit.learning.labelling import first_conditions
from abpkit.learning.optimiser import Weights
from abpkit.learning.preconditioning import Aligning, Preconditioner, Whitening
from abpkit.learning.schedule import Budget, Schedule, ShuffledRounds
from abpkit.learning.stage import Stage
from abpkit.learning.start import Components, Guesses, known_factors, start_latents
from abpkit.learning.stopping import EarlyStopping
from abpkit.methods.run import Run
from abpkit.methods.summarising import components, summarise
from abpkit.model.model import GenerativeModel
from abpkit.model.modules import evaluating
from abpkit.model.prior import overrides
from abpkit.model.summary import cells
from abpkit.network.network import Network
from abpkit.network.options import OPTIMISERS
from abpkit.network.presets import dynamics_of, preset_of
from abpkit.network.strategies import probed_curvature
from abpkit.runtime.seeds import stream
from abpkit.validation.judging import Judge
from abpkit.validation.problem import Estimate, Problem, Split

FEWEST_EXAMPLES = 200  # The decay that fewer would ask for leaves nothing of W.
STEPS_BETWEEN_CHECKS = 40
RUINED = 1.5  # So many times the error of the mean signal.


def initialise(network: Network, problem: Problem) -> None:
    """Set a new model up from its measurements. One that has begun to train stays as it is."""
    if not network.run.course.main.step:
        start(network, problem, first_guesses(network, problem))


def first_guesses(network: Network, problem: Problem) -> Guesses:
    """The signals, as well as they can be told before the network has learned anything."""
    fill = network.linear.fill if network.linear else problem.plain
    size = math.prod(network.run.record.shape)
    return Guesses(problem.store, network.parts(problem.store), fill, size)


def start(network: Network, problem: Problem, guesses: Guesses) -> None:
    """Give the model its units and its first Z."""
    run = network.run
    preset = preset_of(run)
    run.shard.group.broadcast_state(run.model.generator)  # A user's module starts at random.
    run.shard.group.broadcast_state(run.model.prior)
    summarise(run, guesses, network.units(problem, guesses))
    if run.model.conditions is not None:
        run.model.conditions.copy_(first_conditions(guesses, stream(run.settings.seed, "labels")))
    if run.given_latents is not None:
        own = run.given_latents[run.shard.rows]
        run.model.latents.copy_(torch.cat([own] * run.settings.chains_an_example))
    elif preset.starts_from_components:
        _start_from_components(network, guesses)
    if not preset.trains:  # No stage will calibrate its steps.
        run.model.curvature.copy_(probed_curvature(run, problem))


def _start_from_components(network: Network, guesses: Guesses) -> None:
    run = network.run
    copies = run.settings.copies
    linear = Components(run.summary.pca_mean, run.summary.pca_basis.float())
    sample = guesses.sample
    if network.is_augmented:
        place = torch.arange(len(sample), device=sample.device)
        sample = network.augmentation.apply(sample, place % copies * run.shard.total + place)
    if (known := known_factors(run.model, guesses.sampled_rows)) is not None:
        rows = cells(run.model.generator, sample).cpu()
        rng = stream(run.settings.seed, "conditional pca")
        own = Components.given(known.cpu(), rows, run.settings.latent_dim, rng)
        linear = run.shard.group.broadcast(own).to(sample.device)
    elif network.is_augmented:
        mean, basis = components(run, sample, "altered pca")
        linear = Components(mean, basis.float())
    start_latents(run.model, guesses, network.augmentation, copies, linear)


def network_stage(network: Network, split: Split, share: float = 1.0) -> Stage:
    """The stage that trains the network, with a `share` of what is left of `--minutes`."""
    run = network.run
    settings = run.settings
    chains = _chains(network, split.shown)
    hold = run.options.hold if preset_of(run).starts_from_components else 0.0
    budget = Budget(settings.epochs, settings.minutes, settings.updates, hold)
    epochs_a_round = network.augmentation.epochs_a_round
    steps = _steps(network, chains)
    rounds = ShuffledRounds(chains, epochs_a_round, settings.seed, run.shard.group)
    schedule = run.schedule(MAIN, budget, share, rounds)
    extras = _extras(network, split.shown, schedule)
    if split.adviser and settings.stops_early:
        error = partial(_withheld_error, run.model, split.adviser)
        extras.append(EarlyStopping(schedule, error, STEPS_BETWEEN_CHECKS))
    diagnose = partial(chain_statistics, chains)
    if run.model.runtime.compiles:
        from abpkit.learning.compiling import CompiledSteps  # It registers the operators.

        return Stage(CompiledSteps(steps, schedule), schedule, extras, diagnose)
    return Stage(steps, schedule, extras, diagnose)


def _chains(network: Network, problem: Problem) -> Chains:
    run = network.run
    model = run.model
    settings = run.settings
    keys = run.shard.keys(settings.chains_an_example).to(model.runtime.device)
    of_copies = keys % (settings.copies * run.shard.total)  # A copy's particles are altered alike.
    return Chains(
        model,
        model.observation,
        problem.store,
        model.latents,
        keys,
        dynamics_of(run),
        model.curvature,
        network.augmentation.undoing(of_copies),
        settings.copies,
        model.conditions,
    )


def _steps(network: Network, chains: Chains) -> BackPropagation:
    run = network.run
    options = run.options
    group = run.shard.group
    decay = options.weight_decay + options.weight_prior / max(run.shard.total, FEWEST_EXAMPLES)
    of_prior = [weight for weight in run.model.prior.parameters() if weight.requires_grad]
    prior_rate = options.prior_learning_rate or run.model.prior.learning_rate
    share = prior_rate / options.learning_rate if prior_rate else 1.0
    parts = Weights(run.model.generator.weights, decay), Weights(of_prior, share=share)
    optimiser = OPTIMISERS[options.optimiser](parts, options.learning_rate, group)
    optimiser.restore(run.course.carried.get(MAIN, {}))
    return BackPropagation(
        chains,
        options.steps,
        optimiser,
        group,
        network.penalty,
        options.learn_sigma,
        options.start == "prior",
    )


def _extras(network: Network, problem: Problem, schedule: Schedule) -> list[Extra]:
    run = network.run
    model = run.model
    fitting = Extra()
    if overrides(model.prior, "fit"):
        fitting = PriorFitting(model, network.lifelike, run.shard)
    if not preset_of(run).preconditions:
        return [fitting]
    during, after = (fitting, Extra()) if model.prior.learns_online else (Extra(), fitting)
    calibrating = _preconditioner_for(model)(
        model, problem.store, schedule, run.settings.batch_size, network.probes_frugally, during
    )
    return [calibrating, after]


def _preconditioner_for(model: GenerativeModel) -> type[Preconditioner]:
    prior = model.prior
    if not model.generator.reframes:
        return Preconditioner
    if prior.aligns_factors:
        return Aligning
    # A prior of its own shape would mean something else in another frame, unless it is refitted.
    is_refitted = prior.learns_online and overrides(prior, "fit")
    suits_any_frame = is_refitted or not overrides(prior, "gradient", "energy")
    return Whitening if suits_any_frame else Preconditioner


def _withheld_error(model: GenerativeModel, judge: Judge) -> float:
    with evaluating(model):
        outputs = model.generator(model.inputs(judge.rows))
    return judge.total_error(model.observation.likelihood.mean(outputs))


def is_ruined(run: Run, problem: Problem, first: Estimate) -> bool:
    """Whether f(Z) fits the first examples far worse than the mean signal does."""
    # The mean of one or two examples is nearly as good as the examples themselves.
    if run.shard.total <= 2:
        return False
    known = problem.store[: len(first.generated)]
    mean = run.summary.mean_signal(run.model.generator).expand_as(first.generated)
    on_known = Judge(problem.metric, torch.arange(len(known)), known, known)
    return on_known.total_error(first.generated) > RUINED * on_known.total_error(mean)
