"""One recording (experiment 2)."""

import math
from typing import ClassVar

import torch
from numpy.random import default_rng
from torch import Tensor

from abpkit.data.store import Store
from abpkit.data.units import Units, moments
from abpkit.learning.start import Guesses
from abpkit.media.arrays import Array
from abpkit.media.sound import medium
from abpkit.media.sound.medium import HIGHEST_RATE, resample
from abpkit.recipes.demo import patterns
from abpkit.recipes.recipe import FAST_FIELD, PAPER_SHORT, Defaults, Made, Order, Recipe
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import SoundProcess
from abpkit.runtime.limits import check_output
from abpkit.synthesis.sampling import FieldSynthesizer, Synthesizer, resample_periodic


class Sound(Recipe):
    name = "sound"
    medium = medium.Sound()
    process = SoundProcess()
    options = ("sample_rate", "seconds", "tileable")
    synthesizer = FieldSynthesizer
    previewed = 1
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST_FIELD | {"generator": "sound", "latent_dim": 32, "sigma": 0.05},
        "paper": PAPER_SHORT | {"generator": "paper-sound", "latent_dim": 1, "sample_rate": 11025},
    }

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "a crackling fire", patterns.fire(
            settings.sample_rate or HIGHEST_RATE, default_rng(0)
        )

    def units(self, run: Run, problem: Problem, guesses: Guesses) -> Units:
        known = problem.evidence(guesses.sample)
        centre, spread = moments(known, run.shard.group)
        if run.settings.preset == "paper":  # Its tanh cannot pass 1, so the peak is the unit.
            spread = ((known.values - centre[:, None]) * known.observed).abs()
        return Units.spread_about(centre, spread.max().expand_as(centre))

    def fit_finishing(self, run: Run, store: Store, generated: Tensor) -> None:
        known = store[: len(generated)]
        run.finishing.grain.fit(generated, known.values - generated, known.observed)

    def samples(
        self, run: Run, synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        assert isinstance(synthesizer, FieldSynthesizer)
        facts = run.record.facts
        if order.latents is not None:  # They are the segments of one sound.
            sound = self.medium.arrange(synthesizer.decode(order.latents, rng), facts)
            return Made(sound[None], [torch.from_numpy(sound).T])
        rate, model_rate, count = facts["rate"], facts["model_rate"], order.count or 1
        length = max(1, round((order.seconds or 10) * rate))
        check_output(count, run.record.shape[0], length * -(-model_rate // rate))

        def one() -> Tensor:
            made = synthesizer.grow([math.ceil(length * model_rate / rate)], rng, order.tileable)
            if order.tileable:
                return resample_periodic(made, [length])
            return resample(made, model_rate, rate, length)

        sounds = torch.stack([one() for _ in range(count)])
        return Made(sounds.mT.numpy(), sounds)
