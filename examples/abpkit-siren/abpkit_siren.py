import torch
from torch import Tensor, nn

from abpkit.plugin import Generator, hookimpl


class Waves(nn.Module):
    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.places = nn.Buffer(torch.cartesian_prod(*(torch.arange(n) * 9 / n for n in shape[1:])))
        self.waves, self.phases = nn.Linear(2, 64), nn.Linear(latent_dim, 64)
        self.mix = nn.Sequential(nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, shape[0]))

    def forward(self, latents: Tensor) -> Tensor:
        waves = torch.sin(self.waves(self.places) + self.phases(latents)[:, None])
        return self.mix(waves).mT.flatten(1)


class Siren(Generator):
    """Each pixel from sine waves of its position, whose phases Z shifts."""

    axes = 2

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return Waves(shape, latent_dim)


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"siren": Siren}
