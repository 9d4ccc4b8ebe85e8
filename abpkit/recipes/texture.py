"""One picture of a material (experiment 1)."""

from typing import ClassVar

import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.store import Store
from abpkit.media.arrays import Array
from abpkit.media.pictures import medium
from abpkit.recipes.demo import patterns
from abpkit.recipes.pictures import PictureRecipe
from abpkit.recipes.recipe import FAST_FIELD, PAPER_SHORT, Defaults, Made, Order
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.upsampling import Upsampler
from abpkit.runtime.limits import check_output
from abpkit.synthesis.sampling import FieldSynthesizer, Synthesizer


class Texture(PictureRecipe):
    name = "texture"
    medium = medium.Texture(Upsampler())
    options = ("size", "fit", "tileable")
    synthesizer = FieldSynthesizer
    previewed = 4
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST_FIELD | {"generator": "texture", "latent_dim": 24, "sigma": 0.1},
        "paper": PAPER_SHORT | {"generator": "paper-texture", "latent_dim": 1},
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "a cobbled road", patterns.cobbles(224, default_rng(0))

    def fit_finishing(self, run: Run, store: Store, generated: Tensor) -> None:
        known = store[: len(generated)]
        run.finishing.grain.fit(generated, known.values - generated, known.observed)
        run.finishing.tones.fit(known.values, known.observed)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        assert isinstance(synthesizer, FieldSynthesizer)
        channels, height, width = run.record.shape
        size, count = order.size or (2 * height, 2 * width), order.count or 1
        check_output(count, channels, *size)
        if order.latents is None:
            made = torch.stack([synthesizer.grow(size, rng, order.tileable) for _ in range(count)])
        else:
            made = synthesizer.decode(order.latents, rng)
        return Made(self.medium.arrange(made, run.record.facts), made)
