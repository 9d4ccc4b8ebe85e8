"""Pictures of one kind of thing (the paper's experiments 3 and 5 to 7)."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from numpy.random import default_rng

from abpkit.data.store import Store
from abpkit.kinds.objects import example, recipes
from abpkit.kinds.objects.drawing import chosen_fill
from abpkit.kinds.objects.method import ObjectMethod
from abpkit.kinds.objects.options import ObjectOptions
from abpkit.media.base import Signals
from abpkit.media.folders import find_files
from abpkit.media.formats import Formats
from abpkit.media.masks import masks_among
from abpkit.media.sources import Source
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import FINDS_GAPS, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.network.options import FAST, PAPER
from abpkit.pictures.medium import Pictures, PictureSet
from abpkit.pictures.options import SMOOTHING
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

FOR_A_NETWORK = {"generator", "prior", "preset", "latent_dim", "sampler"}


class Objects(Kind):
    medium = Pictures()
    holds = "pictures"
    options = ObjectOptions
    orders = ("size", "grid", "interpolate")
    takes_conditions = True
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

    def for_filling(self, observation: Observation, given: Collection[str]) -> Defaults:
        has_real_gaps = observation.sensor.finds_gaps and not observation.likelihood.logits
        return {"fill": "auto"} if has_real_gaps and not FOR_A_NETWORK.intersection(given) else {}

    def decided(
        self, settings: Settings[ObjectOptions], signals: Signals, store: Store
    ) -> Settings:
        """A draw owes nothing to the network, which `fill` then trains only for a given budget."""
        wish = settings.options.fill
        if wish in (None, "mean"):
            return settings
        assert isinstance(signals, PictureSet)
        fill = "mean"
        if wish == "draw" or store.shard.group.size == 1:
            fill = store.shard.group.broadcast(chosen_fill(wish, signals, store))
        if fill == "draw" and settings.stops_early:
            settings = settings.changed(epochs=1, minutes=None, copies=1)
        return settings.changed(fill=fill)

    def preferred(
        self,
        settings: Settings[ObjectOptions],
        observation: Observation,
        store: Store,
        chosen: Generator | None,
    ) -> Defaults:
        if not settings.options.augmented:
            return {}
        if chosen is None:
            return recipes.for_the_data(settings, observation, store)
        if isinstance(chosen, ModuleGenerator):
            count = store.shard.total / store.shard.group.size
            return recipes.for_a_module(settings, chosen, count)
        return recipes.by_likelihood(settings) if observation.likelihood.logits else {}

    def suited(
        self, settings: Settings, generator: Generator, count: float, shape: tuple[int, ...]
    ) -> Settings:
        return settings.changed(copies=recipes.copies_in_time(settings, generator, count, shape))
