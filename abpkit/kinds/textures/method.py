"""A network on a field of latents, plus a grain of noise and the original's shades."""

from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.textures.histogram import HistogramMatching
from abpkit.learning.stage import Stage
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.run import Run
from abpkit.pictures.method import PictureMethod
from abpkit.pictures.options import PictureOptions
from abpkit.pictures.schema import PictureSchema
from abpkit.runtime.limits import check_output
from abpkit.signals.grain import Grain
from abpkit.validation.problem import Split


class TextureMethod(PictureMethod[PictureOptions, PictureSchema]):
    n_previewed = 4

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.grain = run.keep("grain.", Grain())
        self.tones = run.keep("tones.", HistogramMatching())

    def stages(self, split: Split) -> Iterator[Stage]:
        yield from super().stages(split)
        yield from self.detail_stage(split, self._fit_detail)

    def _fit_detail(self, known: Measurements, generated: Tensor) -> None:
        self.grain.fit(generated, known.values - generated, known.observed)
        self.tones.fit(known.values, known.observed)

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        self.grain.add_to(outputs, rng)
        self.tones.match(outputs)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        synthesizer = self.synthesizer(order)
        channels, height, width = self.run.record.shape
        size = order.size or (2 * height, 2 * width)
        count = order.count or 1
        check_output(count, channels, *size)
        if order.latents is None:
            made = torch.stack([synthesizer.grow(size, rng, order.tileable) for _ in range(count)])
        else:
            made = synthesizer.decode(order.latents, rng)
        return Sampled(self.run.schema.arrange(made), made)
