"""A low-rank first guess, then the network, and then a refinement at the pictures' own size."""

import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.objects.detail import FEWEST_DETAIL_EXAMPLES, MOST_VALUES, Detail
from abpkit.kinds.objects.drawing import verdict_on_draws
from abpkit.kinds.objects.low_rank import LowRank, low_rank_budget, low_rank_steps
from abpkit.kinds.objects.options import ObjectOptions
from abpkit.kinds.objects.paths import latents_for
from abpkit.kinds.objects.plots import plot_close_ups
from abpkit.learning.augmentation import Augmentation, RandomAffine, mirroring_helps
from abpkit.learning.on_root import OnRoot
from abpkit.learning.schedule import Budget
from abpkit.learning.stage import Stage
from abpkit.media import sheets
from abpkit.methods.method import Recover
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.methods.validating import Verdict
from abpkit.network.network import Network
from abpkit.network.presets import preset_of, recoverer_of
from abpkit.network.training import first_guesses, network_stage, start
from abpkit.pictures.full_size import REFINEMENT, FullSize
from abpkit.pictures.own_size import OwnSizeMethod
from abpkit.pictures.schema import PictureSchema
from abpkit.pictures.trials import make_trials, teaching_masks
from abpkit.pictures.withholding import WithheldPixels
from abpkit.runtime.errors import AbpWarning
from abpkit.runtime.limits import check_output
from abpkit.runtime.seeds import stream
from abpkit.signals.resizing import resize
from abpkit.validation.problem import Estimate, Problem, Split

LOW_RANK_SHARE = 0.1  # Of `--minutes`.
SHARE_BEFORE_REFINING = 0.7

log = logging.getLogger("abpkit")


class ObjectMethod(OwnSizeMethod[ObjectOptions, PictureSchema]):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.low_rank = run.keep("low_rank.", LowRank())
        self.detail = run.keep("detail.", Detail())
        self.draws_holes = run.options.fill == "draw"

    @property
    def network(self) -> Network:
        return replace(
            super().network,
            independent=True,
            linear=self.low_rank if self.low_rank.fitted else None,
            augmentation=self._augmentation(),
            probes_frugally=self.run.options.augmented,
        )

    def _augmentation(self) -> Augmentation:
        run = self.run
        if not run.options.augmented or run.settings.copies == 1:
            return Augmentation()
        return RandomAffine(
            run.record.shape,
            run.shard.total,
            run.settings.copies,
            mirrored=run.options.mirrored,
            tinted=not self.model.generator.logits,
            seed=run.settings.seed,
        )

    def stages(self, split: Split) -> Iterator[Stage]:
        run = self.run
        withheld = WithheldPixels({}, [], []) if self.draws_holes else self.withheld_pixels(split)
        will_refine = run.shard.group.broadcast(bool(withheld.pictures))
        if will_refine:
            split = self.without(withheld, split)
        yield from self._low_rank_stage(split.shown)
        if not run.course.main.step:
            self._start(split.shown)
        if not preset_of(run).trains:
            return
        yield network_stage(self.network, split, SHARE_BEFORE_REFINING if will_refine else 1.0)
        self.choose_blend(split)
        if will_refine:
            yield from self._refinement_stage(split.shown, withheld)
        if run.options.detail == "examples":
            self._keep_examples(split.shown)

    def _start(self, problem: Problem) -> None:
        """Decide whether copies are mirrored, and then give each its first Z."""
        run = self.run
        guesses = first_guesses(self.network, problem)
        if self.network.is_augmented:
            helps = mirroring_helps(guesses.sample, stream(run.settings.seed, "mirror"))
            run.settings = run.settings.changed(mirrored=run.shard.group.broadcast(helps))
        start(self.network, problem, guesses)

    def _low_rank_stage(self, problem: Problem) -> Iterator[Stage]:
        run = self.run
        schedule = self.run.schedule("low-rank model", low_rank_budget(problem), LOW_RANK_SHARE)
        is_wanted = run.options.augmented and problem.observation.sensor.direct
        if not is_wanted or schedule.state.ended or run.course.main.step:
            return
        store = problem.store
        parts = self.parts(problem)
        mean = (
            store[parts[0]].values.mean(0) if problem.complete else self.network.process.mean(store)
        )
        steps = None
        if run.shard.group.is_root:
            carried = run.course.carried.get(schedule.name, {})
            mean = mean.expand(1, *run.record.shape)
            steps = low_rank_steps(self.low_rank, problem, parts, mean, run.settings.seed, carried)
        if run.shard.group.broadcast(steps is not None):
            yield Stage(OnRoot(steps, self.low_rank, run.shard.group), schedule)

    def _refinement_stage(self, problem: Problem, withheld: WithheldPixels) -> Iterator[Stage]:
        run = self.run
        group = run.shard.group
        schedule = self.run.schedule(REFINEMENT, Budget(updates=1))
        schedule.activity = "refining"
        # Building it may need every process, and using it does not.
        recoverer = recoverer_of(self.network, problem, run.settings.seed)

        def recover(places: list[int], known: Measurements) -> tuple[Tensor, Tensor]:
            known = known.to(self.model.runtime.device)
            if self.model.conditions is not None:
                known = replace(known, condition=self.model.conditions[places])
            generated = recoverer.infer(known)[1]
            return recoverer.finish(known, generated, run.calibration).cpu(), generated.cpu()

        trials = partial(make_trials, recover=recover, shape=run.record.shape, fit=self._fit)
        steps = None
        if group.is_root:
            rng = stream(run.settings.seed, "full size")
            pictures = withheld.for_learning
            teaching = trials(pictures, teaching_masks(withheld.pictures, rng))
            advising = trials(withheld.for_advice, withheld.advising)
            full_size = FullSize(self.upsampler, teaching, advising, run.record.shape[0])
            if not schedule.state.ended:
                carried = run.course.carried.get(REFINEMENT, {})
                steps = full_size.steps(schedule, carried, rng)
        if updates := group.broadcast(steps and steps.n_updates):
            schedule.budget = replace(schedule.budget, updates=updates)
            yield Stage(OnRoot(steps, self.upsampler, group), schedule)
        if group.is_root:
            full_size.choose()
            judged = trials(withheld.pictures, withheld.scoring)
            unit = problem.metric.reported_unit
            self.judge_at_own_size(full_size, judged, len(withheld.scoring), unit)
        group.broadcast_state(self.upsampler)

    def _keep_examples(self, problem: Problem) -> None:
        likelihood = self.model.observation.likelihood
        store = problem.store
        is_noisy = likelihood.simulates or likelihood.denoises or likelihood.logits
        if problem.complete and not is_noisy and self.run.shard.group.is_root:
            stride = math.ceil(len(store) * store.size / MOST_VALUES)
            self.detail.fit(store[::stride].values, self.run.options.mirrored)
        self.run.shard.group.broadcast_state(self.detail)
        if not len(self.detail.examples):
            warnings.warn(
                f"--detail examples: it needs {FEWEST_DETAIL_EXAMPLES} or more whole, clean "
                "pictures, so samples are f(Z) alone.",
                AbpWarning,
                stacklevel=1,
            )

    def validate(self, split: Split) -> Verdict | None:
        if self.draws_holes and self.run.shard.group.is_root:
            rng = stream(self.run.settings.seed, "withheld hole")
            self._at_own_size = verdict_on_draws(split.at_own_size(), rng)
        return super().validate(split)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        if self.draws_holes:
            self.upsampler.draw_seed = seed
        return super().recover(problem, seed, trained)

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        return not self.draws_holes and super().has_failed(problem, first)

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        limit = "This is at the model's size, where gaps finer than its pixels do not count."
        for plot in super().plot_gaps(shown):
            yield replace(plot, caption=f"{plot.caption} {limit}")

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        close_ups = plot_close_ups(shown, self.upsampler, self._fit)
        if close_ups and self.draws_holes:
            note = "These show the mean. The result has a draw in each hole."
            close_ups = replace(close_ups, caption=f"{close_ups.caption} {note}")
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
        values = self.run.schema.arrange(pictures)
        return Sampled(values, _sized(files, order.size))

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        if len(tensors["detail.examples"]):
            self.run.settings = self.run.settings.changed(detail="examples")


def _sized(pictures: Tensor, size: tuple[int, int] | None) -> Iterator[Tensor]:
    check_output(*pictures.shape[:2], *(size or ()))
    yield from resize(pictures, size) if size else pictures
