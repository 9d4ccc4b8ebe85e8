"""Pictures of one kind of thing (experiments 3 and 5 to 7)."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, cast

import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.store import Store
from abpkit.learning.augmentation import Augmentation, RandomAffine, is_nearly_linear
from abpkit.learning.start import Fill
from abpkit.media import sheets
from abpkit.media.arrays import Array
from abpkit.media.base import Signals
from abpkit.media.pictures.medium import Pictures, PictureSet
from abpkit.media.pictures.resizing import resize
from abpkit.model.observation import Observation
from abpkit.recipes.demo import scenes
from abpkit.recipes.pictures import PictureRecipe
from abpkit.recipes.recipe import FAST, PAPER, Defaults, Made, Order
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.full_size import FullSize, ObjectSummary
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Recoverer, Tick
from abpkit.recovery.upsampling import Upsampler
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output
from abpkit.runtime.seeds import stream
from abpkit.synthesis import paths
from abpkit.synthesis.detail import MOST_VALUES
from abpkit.synthesis.sampling import Synthesizer

VISITS_TO_A_COPY = 12  # With fewer, its Z has no time to leave its start.
VALUES_A_MINUTE = 4e8  # About what two slow cores train on. Not timed, so that seeds repeat.
FEWEST_FACTORS_TO_AUGMENT = 10  # Fewer have none to spare for shifts and tints.
COMPLETE_EXAMPLES, DAMAGED_EXAMPLES = 2000, 12_000  # The most that the low-rank model is fitted to.
PROBED_VALUES = 2**23
NEARLY_LINEAR: Defaults = {"generator": "shortcut", "copies": 1, "sigma": 0.05}
# A measurement that sums many pixels has no heavy tails, and Z needs more visits to learn from it.
INDIRECT: Defaults = {"robustness": 0.0, "smoothing": 0.04, "copies": 4}
log = logging.getLogger("abpkit")


class Object(PictureRecipe):
    name = "object"
    medium = Pictures(Upsampler())
    options = ("size", "fit", "grid", "interpolate")
    independent = True
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "layered", "prior": "mixture", "latent_dim": 100, "minutes": 3}
        | {"augmented": True, "rounded": True, "copies": 16, "hold": 0.05}
        | {"inference_steps": 20, "averaged_steps": 6, "weight_decay": 0.15, "learning_rate": 6e-3},
        "paper": PAPER | {"generator": "paper-object", "latent_dim": 100},
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        side = min(max(settings.size or (64,)), 256)
        return "drawings of houses, boats and balloons", scenes.draw_scenes(
            1000, side, default_rng(0)
        )

    def suited(self, settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
        """As many copies as the budget can train."""
        values = 3 * math.prod(shape[1:]) * count
        by_time = (settings.minutes or math.inf) * VALUES_A_MINUTE / values
        epochs = min(settings.epochs or math.inf, by_time)
        most = settings.copies if settings.latent_dim >= FEWEST_FACTORS_TO_AUGMENT else 1
        return replace(settings, copies=max(1, int(min(epochs / VISITS_TO_A_COPY, most))))

    def preferred(self, settings: Settings, observation: Observation, store: Store) -> Defaults:
        if not settings.augmented or observation.likelihood.logits:
            return {}
        if not observation.sensor.direct:
            return INDIRECT
        if store.shard.group.max(store.masks is not None):
            return {}
        stride = math.ceil(len(store) * store[:1].values.numel() / PROBED_VALUES)
        rng = stream(settings.seed, "linearity")
        is_linear = is_nearly_linear(store[::stride].values, settings.latent_dim, rng)
        return NEARLY_LINEAR if store.shard.group.broadcast(is_linear) else {}

    def summary(self, shape: tuple[int, ...], latent_dim: int) -> ObjectSummary:
        return ObjectSummary()

    def equip(self, run: Run, signals: Signals) -> None:
        cast(PictureSet, signals).upsampler = cast(ObjectSummary, run.summary).upsampler

    def fit_full_size(
        self, run: Run, signals: Signals, recoverer: Recoverer, tick: Tick
    ) -> Evaluation | None:
        pictures, upsampler = cast(PictureSet, signals), cast(ObjectSummary, run.summary).upsampler
        observation, group, scores = run.model.observation, run.shard.group, None
        if observation.simulates or observation.likelihood.logits or not run.settings.held_back:
            return None
        if group.is_root and pictures.missing:
            device, rng = run.model.runtime.device, stream(run.settings.seed, "full size")
            learning = FullSize(
                upsampler, lambda x: recoverer(x.to(device)), run.record.shape, pictures.fit, rng
            )
            scores = learning.learn(pictures.at_own_size(), tick)
        group.broadcast_state(upsampler)
        if (scores := group.broadcast(scores)) is None:
            return None
        unit, errors = (
            self.medium.error_unit(run.record.facts),
            ("mae", "generator_mae", "baseline_mae"),
        )
        return replace(scores, **{name: unit * getattr(scores, name) for name in errors})

    def fit_finishing(self, run: Run, store: Store, generated: Tensor) -> None:
        """Whoever picks another generator wants to see what that one makes."""
        likelihood, detail = run.model.observation.likelihood, run.finishing.detail
        is_clean = store.masks is None and not (likelihood.simulates or likelihood.denoises)
        usual = self.defaults["fast"]["generator"], NEARLY_LINEAR["generator"]
        if is_clean and run.settings.generator in usual:
            stride = math.ceil(len(store) * generated[0].numel() / MOST_VALUES)
            detail.fit(store[::stride].values, run.record.mirrored)
        run.shard.group.broadcast_state(detail)

    def augmentation(self, run: Run) -> Augmentation:
        settings, model = run.settings, run.model
        if not settings.augmented or settings.copies == 1:
            return Augmentation()
        flags = run.record.mirrored, not model.generator.logits
        return RandomAffine(
            run.record.shape, run.shard.total, settings.copies, *flags, settings.seed
        )

    def first_guess(self, run: Run, problem: Problem) -> Fill:
        if not (run.settings.augmented and problem.observation.sensor.direct):
            return problem.simple_fill
        store, parts, low_rank = problem.store, run.parts(len(problem.store)), run.summary.low_rank
        # For complete pictures it will serve only new data, and needs no time of its own.
        most = COMPLETE_EXAMPLES if problem.complete else DAMAGED_EXAMPLES
        mean = store[parts[0]].values.mean(0) if problem.complete else problem.mean
        known = (store[rows] for rows in parts[:: math.ceil(len(store) / most)])
        low_rank.fit(
            known, mean.expand(1, *run.record.shape), stream(run.settings.seed, "low rank")
        )
        store.shard.group.broadcast_state(low_rank)
        return low_rank.fill if low_rank.fitted else problem.simple_fill

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        latents, columns = _latents(run, order, rng)
        if order.grid or order.interpolate is not None:  # Detail would jump along a path.
            synthesizer = synthesizer.plain()
        files = pictures = synthesizer.decode(latents, rng)
        if order.one_file and len(pictures) > 1:
            size = f"{pictures.shape[3]}×{pictures.shape[2]}"
            log.info(f"The model's size is {size}, so the file is a sheet of {len(pictures)}.")
            files = sheets.tile(pictures, columns)[None]
        values = self.medium.arrange(pictures, run.record.facts)
        return Made(values, _sized(files, order.size))


def _sized(pictures: Tensor, size: tuple[int, int] | None) -> Iterator[Tensor]:
    check_output(*pictures.shape[:2], *(size or ()))
    yield from resize(pictures, size) if size else pictures


def _latents(run: Run, order: Order, rng: torch.Generator) -> tuple[Tensor, int]:
    """The latents that an order asks for, and how many make a row of their sheet."""
    channels, height, width = shape = run.record.shape
    down, across = order.size or (8 * height, 8 * width)
    check_output(channels, down, across)
    if order.interpolate is not None:
        columns = order.grid or order.count or 9
        check_output(columns ** (len(order.interpolate) // 2), *shape)
        return paths.interpolated_latents(order.interpolate, columns), columns
    if order.grid:
        if run.settings.latent_dim != 2:
            raise AbpError(
                f"--grid: it needs 2 latent factors, and this model has "
                f"{run.settings.latent_dim}. Train with --latent-dim 2, or use --interpolate."
            )
        check_output(order.grid**2, *shape)
        return paths.grid_latents(order.grid).to(run.model.runtime.device), order.grid
    columns, asked = max(1, round(across / width)), order.count
    asked = asked if order.latents is None else len(order.latents)
    count = asked or columns * max(1, round(down / height))
    check_output(count, *shape)
    if asked:
        columns = min(count, math.ceil(math.sqrt(count * across * height / (down * width))))
    return run.model.draw(count, rng) if order.latents is None else order.latents, columns
