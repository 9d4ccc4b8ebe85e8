"""Pictures of one kind of thing (the paper's experiments 3 and 5 to 7)."""

import math
from contextlib import suppress
from pathlib import Path

from numpy.random import default_rng

from abpkit.data.store import Store
from abpkit.kinds.objects import example
from abpkit.kinds.objects.method import ObjectMethod
from abpkit.kinds.objects.options import ObjectOptions
from abpkit.learning.augmentation import is_nearly_linear
from abpkit.media.arrays import Array
from abpkit.media.base import Source
from abpkit.media.folders import find_files
from abpkit.media.formats import Formats
from abpkit.media.masks import masks_among
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import FINDS_GAPS, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.observation import Observation
from abpkit.network.options import FAST, PAPER
from abpkit.pictures.medium import Pictures
from abpkit.pictures.options import SMOOTHING
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream

VISITS_TO_A_COPY = 12  # With fewer, its Z has no time to leave its start.
VALUES_A_MINUTE = 4e8  # About what two slow cores train on. Not timed, so that seeds repeat.
FEWEST_FACTORS_TO_AUGMENT = 10  # Fewer have none to spare for shifts and tints.
PROBED_VALUES = 2**23
NEARLY_LINEAR: Defaults = {"generator": "shortcut", "copies": 1, "sigma": 0.05}
# A measurement that sums many pixels has no heavy tails, and Z needs more visits to learn from it.
INDIRECT: Defaults = {"robustness": 0.0, "smoothing": 0.04, "copies": 4}
COLDER = 0.1  # The temperature of plain Langevin steps where pictures have gaps.
WEIGHT_PRIOR = 200  # SOAP fits faster than AdamW, and so overfits sooner.
MOST_ADDED_DECAY = 0.2  # With more, a network cannot even fit a few pictures.


class Objects(Kind):
    medium = Pictures()
    holds = "pictures"
    options = ObjectOptions
    orders = ("size", "grid", "interpolate")
    defaults = {
        "fast": FAST
        | SMOOTHING
        | {"generator": "layered", "prior": "mixture", "latent_dim": 100, "minutes": 3}
        | {"augmented": True, "rounded": True, "copies": 16, "hold": 0.05}
        | {"inference_steps": 20, "averaged_steps": 6, "weight_decay": 0.15, "learning_rate": 6e-3},
        "paper": PAPER | {"generator": "paper-object", "latent_dim": 100},
    }

    def method(self, run: Run) -> Method:
        return ObjectMethod(run)

    def example(self, settings: Settings[ObjectOptions], discrete: bool) -> tuple[str, Array]:
        side = min(max(settings.options.size or (64,)), 256)
        scenes = example.draw_scenes(1000, side, default_rng(0))
        return "drawings of houses, boats and balloons", scenes

    def usual_obs(self, source: Source, formats: Formats) -> str:
        if not isinstance(source, Path) or formats.holds_an_array(source):
            return FINDS_GAPS
        files = find_files(source, "pictures", formats)
        if masks_among(files):
            return f"masked:file={source}"
        for file in files:
            with suppress(AbpError):  # Reading proper will name it.
                if formats.read(file, "pictures").array.shape[2:] in ((2,), (4,)):
                    return "masked:alpha"
        return FINDS_GAPS

    def preferred(
        self, settings: Settings[ObjectOptions], observation: Observation, store: Store
    ) -> Defaults:
        if not settings.options.augmented or observation.likelihood.logits:
            return {}
        if not observation.sensor.direct:
            return INDIRECT
        if store.shard.group.max(store.masks is not None):
            return _for_gaps(settings.options, store.shard.total)
        stride = math.ceil(len(store) * store.size / PROBED_VALUES)
        rng = stream(settings.seed, "linearity")
        is_linear = is_nearly_linear(store[::stride].values, settings.latent_dim, rng)
        return NEARLY_LINEAR if store.shard.group.broadcast(is_linear) else {}

    def suited(
        self, settings: Settings[ObjectOptions], count: float, shape: tuple[int, ...]
    ) -> Settings:
        """The settings with as many copies as the budget can train."""
        values_an_epoch = 3 * math.prod(shape[1:]) * count
        epochs_in_time = (settings.minutes or math.inf) * VALUES_A_MINUTE / values_an_epoch
        epochs = min(settings.epochs or math.inf, epochs_in_time)
        most = settings.copies if settings.latent_dim >= FEWEST_FACTORS_TO_AUGMENT else 1
        return settings.changed(copies=max(1, int(min(epochs / VISITS_TO_A_COPY, most))))


def _for_gaps(options: ObjectOptions, count: int) -> Defaults:
    """The recipe for so many incomplete pictures. On whole or noisy ones, it did worse."""
    is_tempered = options.temperature < 1
    return {
        "optimiser": "soap",
        "weight_prior": min(WEIGHT_PRIOR, MOST_ADDED_DECAY * count),
        "temperature": COLDER if is_tempered else options.temperature,
    }
