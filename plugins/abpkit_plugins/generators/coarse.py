"""The layered network at no more than 64 pixels a side, enlarged to the signal's size."""

from torch import nn

from abpkit.plugin import Generator, hookimpl
from abpkit_plugins.generators.layered import Layered

SIDE = 64


class Coarse(Generator):
    """The outline of pictures of any size. Their detail is left to the local level."""

    axes = 2

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        small = (shape[0], *(min(side, SIDE) for side in shape[1:]))
        enlarge = nn.Upsample((shape[1], shape[2]), mode="bilinear")
        return nn.Sequential(Layered().build(small, latent_dim), enlarge)


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"coarse": Coarse}
