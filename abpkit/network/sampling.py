"""New signals from a trained model: f(Z) for latents that no example had."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.core.tensors import cells_needed
from abpkit.methods.orders import Order
from abpkit.methods.run import Run
from abpkit.model.conditioning import joined
from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator, in_float32
from abpkit.model.model import GenerativeModel
from abpkit.network.labelled_draws import suited_to_labels
from abpkit.network.presets import preset_of
from abpkit.runtime.seeds import stream
from abpkit.signals.resizing import resample_periodic

Emission = Callable[[Tensor, torch.Generator], Tensor]  # From outputs on the CPU to signals.


@dataclass(frozen=True)
class Synthesizer:
    """Makes samples with the model's `generator`, as that is to render them.

    Samples take any `conditions` in turn, or else those of random training examples.
    `suits_labels`: the latents are draws from the prior, which are to be suited to their labels.
    """

    model: GenerativeModel
    generator: Generator
    add_detail: Callable[[Tensor, torch.Generator], None] | None
    emit: Emission
    batch_size: int
    conditions: Tensor | None = None
    suits_labels: bool = False

    STATISTICS_DRAWS = 64

    def renormalised(self) -> Self:
        """A synthesizer that uses the batch statistics of draws from the prior.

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
        rng = stream(0, "statistics")
        latents = self.model.draw(self.STATISTICS_DRAWS, rng)
        generator.train()(replace(self, conditions=None)._inputs(latents, rng))
        return replace(self, generator=generator.eval())

    def _inputs(self, latents: Tensor, rng: torch.Generator) -> Tensor:
        """Some latents, each followed by its condition if the model has any."""
        trained = self.model.conditions
        if trained is None:
            return latents
        if self.conditions is None:
            conditions = trained[torch.randint(len(trained), (len(latents),), generator=rng)]
        else:
            conditions = self.conditions[torch.arange(len(latents)) % len(self.conditions)]
        if self.suits_labels:
            latents = suited_to_labels(self.model, latents, conditions, rng)
        return joined(latents, conditions)

    def finish(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        outputs = outputs.cpu()
        if self.add_detail:
            self.add_detail(outputs, rng)
        return self.emit(outputs, rng).cpu()

    def grow(self, size: Sequence[int], rng: torch.Generator, wrap: bool = False) -> Tensor:
        """One [channels, *size] texture or sound. With `wrap`, each end continues the other."""
        generator = self.generator
        assert isinstance(generator, FieldGenerator)
        grid = cells_needed(size, generator.stride)
        whole = [cells * generator.stride for cells in grid]
        if not wrap:
            grid = tuple(cells + 2 * generator.reach for cells in grid)
        output = generator.render(self.model.draw(1, rng, grid)[0], whole if wrap else size)
        return self.finish((resample_periodic(output, size) if wrap else output)[None], rng)[0]

    def decode(self, latents: Tensor, rng: torch.Generator) -> Tensor:
        """The [count, channels, ...] signals of some latents, at the model's own size."""
        parts = self._inputs(latents, rng).split(self.batch_size)
        return torch.cat([self.finish(self.generator(part), rng) for part in parts])

    def sample(self, count: int, rng: torch.Generator) -> Tensor:
        """The signals of draws from the prior. If that couples examples, they are a sequence."""
        return self.decode(self.model.draw(count, rng), rng)


class FieldSynthesizer(Synthesizer):
    """The synthesizer of a Z that is a field, and so makes signals of any size."""

    STATISTICS_DRAWS = 4

    def sample(self, count: int, rng: torch.Generator) -> Tensor:
        return torch.stack([self.grow(self.generator.shape[1:], rng) for _ in range(count)])


def synthesizer_of(
    run: Run,
    order: Order,
    emit: Emission,
    add_detail: Callable[[Tensor, torch.Generator], None] | None = None,
) -> Synthesizer:
    """The synthesizer for an order, which asks for plain samples or for given latents."""
    generator = in_float32(run.model.generator)
    kind = FieldSynthesizer if isinstance(generator, FieldGenerator) else Synthesizer
    add_detail = None if order.plain else add_detail
    synthesizer = kind(
        run.model, generator, add_detail, emit, run.settings.batch_size, order.conditions
    )
    is_from_prior = order.latents is None and order.interpolate is None
    has_labels = generator.conditioning and generator.conditioning.labels
    if has_labels and is_from_prior and not order.grid:
        synthesizer = replace(synthesizer, suits_labels=True)
    if is_from_prior and preset_of(run).renormalises:
        return synthesizer.renormalised()
    return synthesizer
