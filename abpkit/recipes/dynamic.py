"""A moving texture (experiment 4)."""

import math
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.store import Store
from abpkit.media.arrays import Array
from abpkit.media.pictures.resizing import resize
from abpkit.media.video.medium import DEFAULT_FPS, Video
from abpkit.recipes.demo import patterns
from abpkit.recipes.pictures import PictureRecipe
from abpkit.recipes.recipe import FAST, PAPER, Defaults, Made, Order
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.processes import FrameProcess
from abpkit.recovery.upsampling import Upsampler
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output
from abpkit.synthesis.paths import closed_loop
from abpkit.synthesis.sampling import Synthesizer


class Dynamic(PictureRecipe):
    name = "dynamic"
    medium = Video(Upsampler())
    process = FrameProcess()
    options = ("size", "fit", "frames", "seconds", "tileable")
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST
        | {"generator": "warped", "prior": "recurrent", "latent_dim": 20, "minutes": 2}
        | {"sigma": 0.1, "learn_sigma": True, "robustness": 1.0, "batch_size": 16},
        "paper": PAPER | {"generator": "paper-object", "latent_dim": 20, "prior": "var"},
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "waves on a pool", patterns.waves(120, 64, default_rng(0))

    def fit_finishing(self, run: Run, store: Store, generated: Tensor) -> None:
        known = store[: len(generated)]
        run.finishing.grain.fit_frames(generated, known.values - generated, known.observed)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        if order.frames and order.seconds:
            raise AbpError("--frames and --seconds: both give the length. Keep one of them.")
        fps, (channels, *size) = run.record.facts.get("fps", DEFAULT_FPS), run.record.shape
        frames = order.frames or max(1, round((order.seconds or 8) * fps))
        frames, count = frames if order.latents is None else len(order.latents), order.count or 1
        check_output(count, frames, channels, max(map(math.prod, (size, order.size or size))))

        def one() -> Tensor:
            if order.tileable:
                latents = closed_loop(partial(run.model.draw, rng=rng), frames, run.model.curvature)
            else:
                latents = run.model.draw(frames, rng) if order.latents is None else order.latents
            return resize(synthesizer.decode(latents, rng), order.size or size)

        videos = torch.stack([one() for _ in range(count)])
        return Made(np.stack([self.medium.arrange(x, run.record.facts) for x in videos]), videos)
