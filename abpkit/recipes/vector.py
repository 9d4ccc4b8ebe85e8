"""Nonlinear factor analysis of a table."""

from typing import ClassVar

from abpkit.recipes.linear import Linear
from abpkit.recipes.recipe import Defaults


class Vector(Linear):
    name = "vector"
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": Linear.defaults["fast"]
        | {"generator": "vector", "latent_dim": 20, "robustness": 0.5, "weight_prior": 500},
        "paper": Linear.defaults["paper"] | {"generator": "vector", "latent_dim": 20},
    }
