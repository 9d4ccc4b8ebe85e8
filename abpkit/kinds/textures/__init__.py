"""One picture of a material (the paper's experiment 1)."""

from numpy.random import default_rng

from abpkit.kinds.textures.example import cobbles
from abpkit.kinds.textures.medium import Texture
from abpkit.kinds.textures.method import TextureMethod
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.network.options import FAST_FIELD, PAPER_SHORT
from abpkit.pictures.options import SMOOTHING, PictureOptions
from abpkit.runtime.arrays import Array


class Textures(Kind):
    medium = Texture()
    options = PictureOptions
    orders = ("size", "tileable")
    makes_fields = True
    defaults = {
        "fast": FAST_FIELD
        | SMOOTHING
        | {"generator": "texture", "latent_dim": 24, "sigma": 0.1}
        | {"optimiser": "soap", "learning_rate": 6e-3},
        "paper": PAPER_SHORT | {"generator": "paper-texture", "latent_dim": 1},
    }

    def method(self, run: Run) -> Method:
        return TextureMethod(run)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Array]:
        return "a cobbled road", cobbles(224, default_rng(0))
