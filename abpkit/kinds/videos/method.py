"""A network for each frame, whose latents follow a prior in time, plus a flicker of noise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.videos.loops import closed_loop
from abpkit.kinds.videos.medium import VideoSchema
from abpkit.kinds.videos.peers import FrameProcess
from abpkit.learning.stage import Stage
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.run import Run
from abpkit.network.network import Network
from abpkit.pictures.full_size import FullSize
from abpkit.pictures.options import PictureOptions
from abpkit.pictures.own_size import OwnSizeMethod
from abpkit.pictures.trials import make_trials
from abpkit.pictures.withholding import WithheldPixels
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output
from abpkit.runtime.progress import unreported
from abpkit.signals.grain import Grain
from abpkit.signals.resizing import resize
from abpkit.validation.problem import Problem, Split


class VideoMethod(OwnSizeMethod[PictureOptions, VideoSchema]):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.grain = run.keep("grain.", Grain())

    @property
    def network(self) -> Network:
        return replace(super().network, process=FrameProcess())

    def stages(self, split: Split) -> Iterator[Stage]:
        withheld = self.withheld_pixels(split)
        has_own_size = self.run.shard.group.broadcast(bool(withheld.pictures))
        if has_own_size:
            split = self.without(withheld, split)
        yield from super().stages(split)
        yield from self.detail_stage(split, self._fit_grain)
        if has_own_size:
            self._try_at_own_size(withheld, split.shown)

    def _try_at_own_size(self, withheld: WithheldPixels, shown: Problem) -> None:
        """Frames inform one another, so each is recovered within the clip that training saw."""
        run = self.run
        recover = self.recover(shown, run.settings.seed, trained=True)
        n_judged = run.shard.group.broadcast(max(withheld.pictures, default=0) + 1)
        estimates = [recover(x, unreported) for x in self.parts(shown) if x.start < n_judged]
        means = torch.cat([estimate.mean.cpu() for estimate in estimates])
        generated = torch.cat([estimate.generated.cpu() for estimate in estimates])
        if run.shard.group.is_root:
            shape = run.record.shape
            trials = make_trials(
                withheld.pictures,
                withheld.scoring,
                lambda places, _: (means[places], generated[places]),
                shape,
                self._fit,
            )
            full_size = FullSize(self.upsampler, [], [], shape[0])
            unit = shown.metric.reported_unit
            self.judge_at_own_size(full_size, trials, len(withheld.scoring), unit)
        run.shard.group.broadcast_state(self.upsampler)

    def _fit_grain(self, known: Measurements, generated: Tensor) -> None:
        self.grain.fit_frames(generated, known.values - generated, known.observed)

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        self.grain.add_to(outputs, rng)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        if order.frames and order.seconds:
            raise AbpError("--frames and --seconds: both give the length. Keep one of them.")
        synthesizer = self.synthesizer(order)
        record = self.run.record
        channels, *size = record.shape
        fps = record.schema.fps
        frames = order.frames or max(1, round((order.seconds or 8) * fps))
        frames = frames if order.latents is None else len(order.latents)
        count = order.count or 1
        check_output(count, frames, channels, max(math.prod(size), math.prod(order.size or size)))

        def one() -> Tensor:
            draw = partial(self.model.draw, rng=rng)
            if order.tileable:
                latents = closed_loop(draw, frames, self.model.curvature)
            else:
                latents = draw(frames) if order.latents is None else order.latents
            return resize(synthesizer.decode(latents, rng), order.size or size)

        videos = torch.stack([one() for _ in range(count)])
        values = np.stack([self.run.schema.arrange(video) for video in videos])
        return Sampled(values, videos)
