"""The `fast` network for sounds."""

from torch import Tensor, nn

from abpkit.plugin import FieldGenerator, Generator, hookimpl
from abpkit_plugins.generators._layers import Shortcut, activation

WIDTH = 192


class _Interleave(nn.Module):
    """[batch, channels · stride, cells] to [batch, channels, cells · stride]."""

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.stride = stride

    def forward(self, cells: Tensor) -> Tensor:
        return cells.unflatten(1, (-1, self.stride)).transpose(2, 3).flatten(2)


class Sound(FieldGenerator):
    """Sounds: one cell of Z for each 64 samples, which also hear the cells around it."""

    axes = 1
    stride = 64
    reach = 2
    margin = 2
    shifts = True

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        outputs = shape[0] * self.stride
        deep = nn.Sequential(
            nn.Conv1d(latent_dim, WIDTH, 3),
            activation(),
            nn.Conv1d(WIDTH, WIDTH, 1),
            activation(),
            nn.Conv1d(WIDTH, outputs, 3),
        )
        linear = nn.Conv1d(latent_dim, outputs, 5)
        return nn.Sequential(Shortcut(linear, deep), _Interleave(self.stride))


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"sound": Sound}
