"""The `fast` network for textures."""

from torch import nn

from abpkit.plugin import FieldGenerator, Generator, hookimpl
from abpkit_plugins.generators._layers import activation, upsampling


class Texture(FieldGenerator):
    """Textures: one cell of Z for each 8×8 pixels, with no padding and so no border."""

    axes = 2
    mixed_precision = True
    stride = 8
    reach = 2
    margin = 2
    shifts = True

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return nn.Sequential(
            nn.Conv2d(latent_dim, 128, 3),
            activation(),
            *upsampling([128, 64, 32], shape[0], padded=False),
        )


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"texture": Texture}
