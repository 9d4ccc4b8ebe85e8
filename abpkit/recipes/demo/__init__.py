"""The built-in examples, which `train` uses when it is given no DATA."""

import numpy as np

from abpkit.media.arrays import Array
from abpkit.media.sound.medium import HIGHEST_RATE
from abpkit.recipes.demo import patterns, scenes
from abpkit.recipes.settings import Settings


def example(settings: Settings, discrete: bool) -> tuple[str, Array]:
    """A description and the data. They are the same for every seed."""
    rng = np.random.default_rng(0)
    match settings.model:
        case "object":
            side = min(max(settings.size or (64,)), 256)
            return "drawings of houses, boats and balloons", scenes.draw_scenes(1000, side, rng)
        case "texture":
            return "a cobbled road", patterns.cobbles(224, rng)
        case "sound":
            return "a crackling fire", patterns.fire(settings.sample_rate or HIGHEST_RATE, rng)
        case "dynamic":
            return "waves on a pool", patterns.waves(120, 64, rng)
    table = patterns.readings(600, 12, rng)
    return "12 gauges that follow 3 hidden causes", (table > 0) if discrete else table
