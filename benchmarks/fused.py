"""The fused kernels beside their twins: counted anywhere, and timed where there is a GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from abpkit_kernels import TWINS, triton_kernels
from timing import interleaved, row, seconds

CALLS = 200


def cases(device: str, batch: int = 64, side: int = 64, d: int = 100) -> dict[str, tuple]:
    """Each kernel's arguments for one Langevin step on a minibatch."""
    normal = partial(torch.randn, device=device)
    picture, keys = (batch, 3, side, side), torch.arange(batch, device=device)
    mask, bits = normal(batch, 1, side, side) > 0, (normal(picture) > 0).float()
    latents, step, blocks = normal(batch, d), normal(batch, d).square(), normal(3, d, d) / d
    cells, places = (
        (normal(batch, 20).abs() * 2).floor().clamp(max=3),
        torch.arange(40, device=device),
    )
    bounds = torch.tensor([[0.5], [0], [3]], device=device).repeat(1, 20)
    columns = bounds, 4 * places[:21].clamp(max=10), places // 4, 4  # Ten of words, ten ordered.
    return {
        "langevin_update": (latents, normal(batch, d), None, step, keys, 1, 0, 0.3, 0.5),
        "masked_residual": (normal(picture), bits, mask, normal(3).exp(), 3.0),
        "bernoulli_energy": (normal(picture), bits, mask),
        "categorical_energy": (normal(batch, 8, *picture[1:]), bits, mask),
        "var_gradient": (latents, normal(2 * batch, d), 2 * keys, blocks + blocks.mT),
        "poisson_energy": (normal(picture), bits, mask, 20.0),
        "mixed_energy": (normal(batch, 80), cells, cells < 3, *columns),
    }


def _bytes(tree: object) -> int:
    return sum(leaf.nbytes for leaf in tree_leaves(tree) if torch.is_tensor(leaf))


class Counter(TorchDispatchMode):
    """Counts the operations that would each be a launch, and the bytes that they read and write."""

    launches = moved = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if not function.is_view and function is not torch.ops.aten._unsafe_view.default:
            self.launches += 1
            self.moved += _bytes((arguments, keywords, result))
        return result


def counted() -> Iterator[dict[str, str]]:
    for name, arguments in cases("cpu").items():
        with Counter() as twin:
            result = getattr(TWINS, name)(*arguments)
        beside = f"Its twin: {twin.launches} operations, {twin.moved / 1e6:.2f} MB"
        yield row(f"`{name}`", beside, f"Counted: {_bytes((arguments, result)) / 1e6:.2f} MB")


def timed(
    arguments_of: dict[str, tuple], calls: int = CALLS, compiler: Callable = torch.compile
) -> Iterator[dict[str, str]]:
    def repeat(function: Callable, arguments: tuple) -> None:
        for _ in range(calls):
            function(*arguments)

    for name, arguments in arguments_of.items():
        twin, kernel = getattr(TWINS, name), getattr(triton_kernels(), name)
        torch.testing.assert_close(kernel(*arguments), twin(*arguments), rtol=1e-3, atol=1e-3)
        ways = {"kernel": kernel, "Its twin": twin, "Its twin under torch.compile": compiler(twin)}
        for function in ways.values():
            function(*arguments)
        times = interleaved(
            {key: partial(seconds, partial(repeat, way, arguments)) for key, way in ways.items()}
        )
        fused = times.pop("kernel")
        yield from (row(f"`{name}`", key, f"{time / fused:.2f}×") for key, time in times.items())


def kernels(data: Path | None, scratch: Path) -> Iterator[dict[str, str]]:
    return timed(cases("cuda")) if torch.cuda.is_available() else counted()
