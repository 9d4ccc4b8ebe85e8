"""New signals from a trained model: f(Z) for latents that no example had."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor, nn

from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator
from abpkit.model.model import GenerativeModel
from abpkit.runtime.seeds import stream
from abpkit.runtime.tensors import cells_needed
from abpkit.synthesis.detail import Detail
from abpkit.synthesis.grain import Grain
from abpkit.synthesis.histogram import HistogramMatching

Emission = Callable[[Tensor, torch.Generator], Tensor]  # From outputs on the CPU to signals.


class Finishing(nn.Module):
    """What is added to the f(Z) of a sample. Until they are fitted, its steps do nothing."""

    def __init__(self) -> None:
        super().__init__()
        # Checkpoints use these names.
        self.detail, self.grain, self.tones = Detail(), Grain(), HistogramMatching()

    def forward(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        self.detail.add_to(outputs)
        self.grain.add_to(outputs, rng)
        self.tones.match(outputs)
        return outputs


def in_float32(generator: Generator) -> Generator:
    """A view of the generator whose results are the same on any processor."""
    view = copy.copy(generator)
    view.autocast = False
    return view.eval()


@dataclass(frozen=True)
class Synthesizer:
    """generator: the model's, as it is to render."""

    model: GenerativeModel
    generator: Generator
    finishing: Finishing
    emit: Emission
    batch_size: int

    makes_fields = False
    STATISTICS_DRAWS = 64

    def renormalised(self) -> Self:
        """With the batch statistics of draws from the prior.

        The paper normalises samples by their own batch, which makes up for inferred latents being
        wider than the prior. A fixed batch of draws does that, and keeps samples apart.
        """
        kinds = (nn.BatchNorm1d, nn.BatchNorm2d)
        if not any(isinstance(layer, kinds) for layer in self.generator.modules()):
            return self
        generator = copy.deepcopy(self.generator)
        for layer in generator.modules():
            if isinstance(layer, kinds):
                layer.momentum = 1.0
        generator.train()(self.model.draw(self.STATISTICS_DRAWS, stream(0, "statistics")))
        return replace(self, generator=generator.eval())

    def plain(self) -> Self:
        """For f(Z) alone."""
        return replace(self, finishing=Finishing())

    def finish(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        return self.emit(self.finishing(outputs.cpu(), rng), rng).cpu()

    def decode(self, latents: Tensor, rng: torch.Generator) -> Tensor:
        """[count, channels, ...] signals of the model's own size."""
        parts = latents.split(self.batch_size)
        return torch.cat([self.finish(self.generator(part), rng) for part in parts])

    def sample(self, count: int, rng: torch.Generator) -> Tensor:
        """Likewise from the prior. If that couples examples, they are a sequence."""
        return self.decode(self.model.draw(count, rng), rng)


class FieldSynthesizer(Synthesizer):
    """For a Z that is a field, and so makes signals of any size."""

    makes_fields = True
    STATISTICS_DRAWS = 4

    def sample(self, count: int, rng: torch.Generator) -> Tensor:
        return torch.stack([self.grow(self.generator.shape[1:], rng) for _ in range(count)])

    def grow(self, size: Sequence[int], rng: torch.Generator, wrap: bool = False) -> Tensor:
        """One [channels, *size] texture or sound. With `wrap`, each end continues the other."""
        generator = cast(FieldGenerator, self.generator)
        grid = cells_needed(size, generator.stride)
        whole = [cells * generator.stride for cells in grid]
        if not wrap:
            grid = tuple(cells + 2 * generator.reach for cells in grid)
        output = generator.render(self.model.draw(1, rng, grid)[0], whole if wrap else size)
        return self.finish((resample_periodic(output, size) if wrap else output)[None], rng)[0]


def resample_periodic(signal: Tensor, size: Sequence[int]) -> Tensor:
    """[channels, *size] from one period of a signal, by cutting or padding its spectrum."""
    for axis, side in enumerate(size, start=1):
        if signal.shape[axis] != side:
            spectrum = torch.fft.rfft(signal, dim=axis, norm="forward")
            signal = torch.fft.irfft(spectrum, side, dim=axis, norm="forward")
    return signal
