"""The fused kernels beside their twins: counted anywhere, and timed where there is a GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from abpkit_kernels import TWINS, triton_kernels
from abpkit_kernels.cases import cases
from timing import interleaved, row, seconds

CALLS = 200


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
