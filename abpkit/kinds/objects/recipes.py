"""The defaults for objects that depend on the data, on the generator or on the budget."""

import math

from abpkit.data.store import Store
from abpkit.kinds.objects.options import ObjectOptions
from abpkit.learning.augmentation import is_nearly_linear
from abpkit.methods.defaults import TEMPERED, Defaults
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.runtime.seeds import stream

# These are about what two slow cores do. They are not timed, so that seeds repeat.
VALUES_A_MINUTE = 4e8  # Of our own networks' output.
OPERATIONS_A_MINUTE = 2.9e12
OPERATIONS_A_VALUE = 1100  # What a step costs besides the network.

VISITS_TO_A_COPY = 12  # With fewer, its Z has no time to leave its start.
VISITS_TO_A_MODULES_COPY = 20  # A module's Z cannot be turned to suit the steps, so it is slower.
FEWEST_FACTORS_TO_AUGMENT = 10  # Fewer have none to spare for shifts and tints.
PROBED_VALUES = 2**23
NEARLY_LINEAR: Defaults = {"generator": "shortcut", "copies": 1, "sigma": 0.05}
# A measurement that sums many pixels has no heavy tails, and Z needs more visits to learn from it.
INDIRECT: Defaults = {"robustness": 0.0, "smoothing": 0.04, "copies": 4}
COLDER = 0.1  # The temperature of plain Langevin steps where pictures have gaps.
WEIGHT_PRIOR = 200  # SOAP fits faster than AdamW, and so overfits sooner.
MOST_ADDED_DECAY = 0.2  # With more, a network cannot even fit a few pictures.

# A Langevin step s widens a normal posterior's variance by 1 / (1 - s² / 4). This nearly undoes it.
UNBIASED: Defaults = {"step_size": 1.2, "temperature": 0.7}
ENOUGH_UPDATES = 1800  # Time beyond so many is better spent on larger batches.
LARGEST_BATCH = 400
SHORT_HOLD = 0.02  # With so many visits, W catches up with the first Z early.
LARGEST_RATE = 0.3  # As a share of a new weight's size, which is 1 / √(its layer's inputs).


def for_the_data(
    settings: Settings[ObjectOptions], observation: Observation, store: Store
) -> Defaults:
    """The defaults of our own generator, for these measurements."""
    if observation.likelihood.logits:
        return by_likelihood(settings)
    if not observation.sensor.direct:
        return INDIRECT
    if store.shard.group.max(store.masks is not None):
        return _for_gaps(settings.options, store.shard.total)
    stride = math.ceil(len(store) * store.size / PROBED_VALUES)
    rng = stream(settings.seed, "linearity")
    is_linear = is_nearly_linear(store[::stride].values, settings.latent_dim, rng)
    return NEARLY_LINEAR if store.shard.group.broadcast(is_linear) else {}


def _for_gaps(options: ObjectOptions, count: int) -> Defaults:
    """The recipe for so many incomplete pictures. On whole or noisy ones, it did worse."""
    is_tempered = options.temperature < 1
    return {
        "optimiser": "soap",
        "weight_prior": min(WEIGHT_PRIOR, MOST_ADDED_DECAY * count),
        "temperature": COLDER if is_tempered else options.temperature,
    }


def by_likelihood(settings: Settings) -> Defaults:
    """Plain maximum likelihood: no penalty on f, and chains as wide as the posterior."""
    return {"smoothing": 0.0} | (UNBIASED if settings.sampler in TEMPERED else {})


def for_a_module(
    settings: Settings[ObjectOptions], module: ModuleGenerator, count: float
) -> Defaults:
    """The recipe for a user's module, of which one process has so many examples.

    A small module makes far more visits than our networks, so it gets larger batches. Its rate
    grows as their square root, and its decay falls to match.
    """
    visits = count * _epochs(settings, count, _visits_a_minute(module, settings))
    batch_size = int(min(visits / ENOUGH_UPDATES, count, LARGEST_BATCH))
    recipe = by_likelihood(settings)
    if batch_size <= settings.batch_size:
        return recipe
    usual = settings.options.learning_rate
    inputs = max((weight[0].numel() for weight in module.weights if weight.ndim > 1), default=1)
    rate = min(usual * math.sqrt(batch_size / settings.batch_size), LARGEST_RATE / inputs**0.5)
    rate = max(rate, usual)
    decay = settings.options.weight_decay * usual / rate
    recipe |= {"batch_size": batch_size, "learning_rate": rate, "weight_decay": decay}
    return recipe | {"hold": SHORT_HOLD}


def copies_in_time(
    settings: Settings, generator: Generator, count: float, shape: tuple[int, ...]
) -> int:
    """How many copies of each of so many examples the budget can train."""
    if settings.latent_dim < FEWEST_FACTORS_TO_AUGMENT:
        return 1
    speed = VALUES_A_MINUTE / (3 * math.prod(shape[1:]))
    needed = VISITS_TO_A_COPY
    if isinstance(generator, ModuleGenerator):
        speed = _visits_a_minute(generator, settings)
        needed = VISITS_TO_A_MODULES_COPY
    epochs = _epochs(settings, count * settings.particles, speed)
    return max(1, int(min(epochs / needed, settings.copies)))


def _epochs(settings: Settings, count: float, visits_a_minute: float) -> float:
    """About how many passes over so many examples the budget allows."""
    in_time = (settings.minutes or math.inf) * visits_a_minute / count
    return min(settings.epochs or math.inf, in_time)


def _visits_a_minute(module: ModuleGenerator, settings: Settings) -> float:
    """A visit is one pass forwards for each Langevin step, and about two back."""
    operations, values = module.cost(settings.latent_dim)
    each_step = 3 * operations + OPERATIONS_A_VALUE * values
    return float(OPERATIONS_A_MINUTE / (each_step * settings.options.steps))
