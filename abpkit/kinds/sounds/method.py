"""A network on a field of latents along time, plus a grain of noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.units import Units, moments
from abpkit.kinds.sounds.peers import SoundProcess
from abpkit.kinds.sounds.schema import SoundOptions, SoundSchema, resample
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.run import Run
from abpkit.network.method import NetworkMethod
from abpkit.network.network import Network
from abpkit.runtime.limits import check_output
from abpkit.signals.grain import Grain
from abpkit.signals.resizing import resample_periodic
from abpkit.validation.problem import Problem, Split


class SoundMethod(NetworkMethod[SoundOptions, SoundSchema]):
    n_previewed = 1

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.grain = run.keep("grain.", Grain())

    @property
    def network(self) -> Network:
        return Network(self.run, self.units, SoundProcess())

    def units(self, problem: Problem, guesses: Guesses) -> Units:
        is_direct = problem.observation.sensor.direct
        known = problem.store[:] if is_direct else Measurements(guesses.sample)
        centre, spread = moments(known, self.run.shard.group)
        if self.run.settings.preset == "paper":  # Its tanh cannot pass 1, so the peak is the unit.
            spread = ((known.values - centre[:, None]) * known.observed).abs()
        return Units.spread_about(centre, spread.max().expand_as(centre))

    def stages(self, split: Split) -> Iterator[Stage]:
        yield from super().stages(split)
        yield from self.detail_stage(split, self.fit_grain)

    def fit_grain(self, known: Measurements, generated: Tensor) -> None:
        self.grain.fit(generated, known.values - generated, known.observed)

    def add_detail(self, outputs: Tensor, rng: torch.Generator) -> None:
        self.grain.add_to(outputs, rng)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        synthesizer = self.synthesizer(order)
        if order.latents is not None:  # They are the segments of one sound.
            sound = self.run.schema.arrange(synthesizer.decode(order.latents, rng))
            return Sampled(sound[None], [torch.from_numpy(sound).T])
        rate = self.run.schema.rate
        model_rate = self.run.schema.model_rate
        count = order.count or 1
        length = max(1, round((order.seconds or 10) * rate))
        check_output(count, self.run.record.shape[0], length * math.ceil(model_rate / rate))

        def one() -> Tensor:
            made = synthesizer.grow([math.ceil(length * model_rate / rate)], rng, order.tileable)
            if order.tileable:
                return resample_periodic(made, [length])
            return resample(made, model_rate, rate, length)

        sounds = torch.stack([one() for _ in range(count)])
        return Sampled(sounds.mT.numpy(), sounds)
