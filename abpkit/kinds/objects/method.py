"""A low-rank first guess, then the network, and then a refinement at the pictures' own size."""

import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.objects.detail import FEWEST_DETAIL_EXAMPLES, MOST_VALUES, Detail
from abpkit.kinds.objects.full_size import REFINEMENT, FullSize
from abpkit.kinds.objects.low_rank import LowRank, low_rank_budget, low_rank_steps
from abpkit.kinds.objects.paths import latents_for
from abpkit.kinds.objects.peers import damaged_pictures, make_trials
from abpkit.kinds.objects.plots import plot_close_ups
from abpkit.learning.algorithm import Trainer
from abpkit.learning.augmentation import Augmentation, RandomAffine
from abpkit.learning.on_root import OnRoot
from abpkit.learning.schedule import Budget
from abpkit.media import sheets
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.pictures.method import PictureMethod
from abpkit.pictures.upsampling import Upsampler
from abpkit.runtime.errors import AbpWarning
from abpkit.runtime.limits import check_output
from abpkit.runtime.seeds import stream
from abpkit.signals.resizing import resize
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.problem import Problem, Split

LOW_RANK_SHARE = 0.1  # Of `--minutes`.
SHARE_BEFORE_REFINING = 0.7

log = logging.getLogger("abpkit")


class ObjectMethod(PictureMethod):
    independent = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.low_rank = self.keep("low_rank.", LowRank())
        self.upsampler = self.keep("upsampler.", Upsampler())
        self.detail = self.keep("detail.", Detail())
        self.enlarger = self.upsampler
        self._full_size: FullSize | None = None  # Between its stage and its validation.

    def linear_model(self) -> LowRank | None:
        return self.low_rank if self.low_rank.fitted else None

    def augmentation(self) -> Augmentation:
        run = self.run
        settings = run.settings
        if not settings.augmented or settings.copies == 1:
            return Augmentation()
        return RandomAffine(
            run.record.shape,
            run.shard.total,
            settings.copies,
            mirrored=run.record.mirrored,
            tinted=not self.model.generator.logits,
            seed=settings.seed,
        )

    def stages(self, split: Split) -> Iterator[Trainer]:
        group = self.run.shard.group
        yield from self._low_rank_stage(split.shown)
        if not self.preset.trains:
            yield from super().stages(split)
            return
        damaged = self._damaged_at_own_size(split)
        will_refine = group.broadcast(bool(damaged))
        yield self.network_stage(split, SHARE_BEFORE_REFINING if will_refine else 1.0)
        self.choose_blend(split)
        if will_refine:
            yield from self._refinement_stage(split.shown, damaged)
        if self.run.settings.detail == "examples":
            self._keep_examples(split.shown)

    def _low_rank_stage(self, problem: Problem) -> Iterator[Trainer]:
        run = self.run
        schedule = self.schedule("low-rank model", low_rank_budget(problem), LOW_RANK_SHARE)
        is_wanted = run.settings.augmented and problem.observation.sensor.direct
        if not is_wanted or schedule.state.ended or run.course.main.step:
            return
        store = problem.store
        parts = self.parts(problem)
        mean = store[parts[0]].values.mean(0) if problem.complete else self.process.mean(store)
        steps = None
        if run.shard.group.is_root:
            carried = run.course.carried.get(schedule.name, {})
            mean = mean.expand(1, *run.record.shape)
            steps = low_rank_steps(self.low_rank, problem, parts, mean, run.settings.seed, carried)
        if run.shard.group.broadcast(steps is not None):
            yield Trainer(OnRoot(steps, self.low_rank, run.shard.group), schedule)

    def _damaged_at_own_size(self, split: Split) -> list[Tensor]:
        run = self.run
        can_refine = run.settings.held_back and not self.model.observation.likelihood.logits
        if not (can_refine and run.shard.group.is_root):
            return []
        return damaged_pictures(split.at_own_size(), run.record.shape)

    def _refinement_stage(self, problem: Problem, damaged: list[Tensor]) -> Iterator[Trainer]:
        run = self.run
        group = run.shard.group
        schedule = self.schedule(REFINEMENT, Budget(updates=1))
        schedule.activity = "refining"
        # Building it may need every process, and using it does not.
        recoverer = self.preset.recoverer(problem, run.settings.seed)

        def recover(known: Measurements) -> tuple[Tensor, Tensor]:
            known = known.to(self.model.runtime.device)
            generated = recoverer.infer(known)[1]
            return recoverer.finish(known, generated, run.calibration).cpu(), generated.cpu()

        steps = None
        if group.is_root:
            rng = stream(run.settings.seed, "full size")
            fit = run.settings.fit or "stretch"
            trials = make_trials(damaged, recover, run.record.shape, fit, rng)
            self._full_size = FullSize(self.upsampler, trials, len(damaged), run.record.shape[0])
            if not schedule.state.ended:
                carried = run.course.carried.get(REFINEMENT, {})
                steps = self._full_size.steps(schedule, carried, rng)
        if updates := group.broadcast(steps and steps.n_updates):
            schedule.budget = replace(schedule.budget, updates=updates)
            yield Trainer(OnRoot(steps, self.upsampler, group), schedule)

    def _keep_examples(self, problem: Problem) -> None:
        likelihood = self.model.observation.likelihood
        store = problem.store
        is_noisy = likelihood.simulates or likelihood.denoises or likelihood.logits
        if problem.complete and not is_noisy and self.run.shard.group.is_root:
            stride = math.ceil(len(store) * store.size / MOST_VALUES)
            self.detail.fit(store[::stride].values, self.run.record.mirrored)
        self.run.shard.group.broadcast_state(self.detail)
        if not len(self.detail.examples):
            warnings.warn(
                f"--detail examples: it needs {FEWEST_DETAIL_EXAMPLES} or more whole, clean "
                "pictures, so samples are f(Z) alone.",
                AbpWarning,
                stacklevel=1,
            )

    def validate(self, split: Split) -> Evaluation | None:
        """Where the pictures are larger than the model's, their own size has the last word."""
        scores = super().validate(split)
        group = self.run.shard.group
        reported_unit = split.shown.metric.reported_unit
        at_own_size = self._full_size and self._full_size.validate(reported_unit)
        self._full_size = None
        group.broadcast_state(self.upsampler)
        if at_own_size := group.broadcast(at_own_size):
            scores, self.evidence = at_own_size
            self.run.calibration.record(self.evidence.peer_errors, self.evidence.coverage())
        return scores

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        limit = "This is at the model's size, where gaps finer than its pixels do not count."
        for plot in super().plot_gaps(shown):
            yield replace(plot, caption=f"{plot.caption} {limit}")

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        close_ups = plot_close_ups(shown, self.upsampler, self.run.settings.fit or "stretch")
        if close_ups:
            yield close_ups
        if not (close_ups and shown.problem.complete):  # Else no gap is left at the model's size.
            yield from super().plot_results(shown)

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        self.detail.add_to(outputs)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        latents, n_columns = latents_for(order, self.model, self.run.record.shape, rng)
        if order.grid or order.interpolate is not None:  # Detail would jump along a path.
            order = replace(order, plain=True)
        pictures = self.synthesizer(order).decode(latents, rng)
        files = pictures
        if order.one_file and len(pictures) > 1:
            size = f"{pictures.shape[3]}×{pictures.shape[2]}"
            log.info(f"The model's size is {size}, so the file is a sheet of {len(pictures)}.")
            files = sheets.tile(pictures, n_columns)[None]
        values = self.run.medium.arrange(pictures, self.run.record.facts)
        return Sampled(values, _sized(files, order.size))

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        if len(tensors["detail.examples"]):
            self.run.settings = replace(self.run.settings, detail="examples")


def _sized(pictures: Tensor, size: tuple[int, int] | None) -> Iterator[Tensor]:
    check_output(*pictures.shape[:2], *(size or ()))
    yield from resize(pictures, size) if size else pictures
