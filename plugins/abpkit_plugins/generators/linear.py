"""f(Z) = WZ + b."""

import math

from torch import Tensor, nn

from abpkit.plugin import Generator, hookimpl


class Linear(Generator):
    """Factor analysis, for any signal."""

    network: nn.Linear

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return nn.Linear(latent_dim, math.prod(shape))

    def _dense_layers(self) -> list[Tensor]:
        return list(self.parameters())

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        self.network.weight.mul_(0.1)[:, : len(loadings)] = loadings.T
        self.network.bias.copy_(mean)


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"linear": Linear}
