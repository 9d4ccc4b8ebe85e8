"""Factor analysis of rows of plain numbers, linear or not."""

from numpy.random import default_rng

from abpkit.columns.plain_medium import NumberTables
from abpkit.kinds.vectors.example import readings
from abpkit.kinds.vectors.method import VectorMethod
from abpkit.methods.kind import Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.network.options import FAST, PAPER_SHORT, NetworkOptions
from abpkit.runtime.arrays import Array


class LinearVectors(Kind):
    medium = NumberTables()
    options = NetworkOptions
    takes_conditions = True
    defaults = {
        "fast": FAST
        | {"generator": "linear", "prior": "gaussian", "latent_dim": 10}
        | {"sigma": 0.5, "learn_sigma": True, "robustness": 0.0}
        | {"sampler": "hmc", "step_size": 0.5, "temperature": 1.0}
        | {"learning_rate": 1e-2, "weight_decay": 0.0, "batch_size": 256}
        | {"inference_steps": 50, "averaged_steps": 100, "updates": 2000, "minutes": 3},
        "paper": PAPER_SHORT | {"generator": "linear", "latent_dim": 10},
    }

    def method(self, run: Run) -> Method:
        return VectorMethod(run)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        table = readings(600, 12, default_rng(0))
        return "12 gauges that follow 3 hidden causes", (table > 0) if discrete else table


class Vectors(LinearVectors):
    defaults = {
        "fast": LinearVectors.defaults["fast"]
        | {"generator": "vector", "latent_dim": 20, "robustness": 0.5, "weight_prior": 500},
        "paper": LinearVectors.defaults["paper"] | {"generator": "vector", "latent_dim": 20},
    }

    def recognises(self, clues: Clues) -> bool:
        return clues.holds == "tables"
