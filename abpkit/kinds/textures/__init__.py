"""One picture of a material (the paper's experiment 1)."""

from typing import ClassVar

from numpy.random import default_rng

from abpkit.kinds.textures.example import cobbles
from abpkit.kinds.textures.medium import Texture
from abpkit.kinds.textures.method import TextureMethod
from abpkit.media.arrays import Array
from abpkit.methods.defaults import FAST_FIELD, PAPER_SHORT, Defaults
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings


class Textures(Kind):
    medium = Texture()
    options = ("size", "fit", "tileable")
    makes_fields = True
    defaults: ClassVar[dict[str, Defaults]] = {
        "fast": FAST_FIELD | {"generator": "texture", "latent_dim": 24, "sigma": 0.1},
        "paper": PAPER_SHORT | {"generator": "paper-texture", "latent_dim": 1},
    }

    def method(self, run: Run) -> Method:
        return TextureMethod(run)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "a cobbled road", cobbles(224, default_rng(0))
