"""Record what a function does to its tensors, and compile that record as one graph.

The function is traced as it runs, below autograd. So it may be any Python, backward passes and
plugins included, as long as it never reads a tensor's value on the host.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

BACKEND: Any = "inductor"

Results = list[Tensor]


def tensors_of(module: nn.Module) -> list[Tensor]:
    """Every tensor that a module and its parts hold, whether or not it is registered."""
    loose = (value for value in _attributes(module) if isinstance(value, Tensor))
    return [*module.parameters(), *module.buffers(), *loose]


def form_of(module: nn.Module, tensors: Sequence[Tensor]) -> Hashable:
    """What a graph takes as fixed: a module's plain attributes, and the tensors' shapes."""
    plain = (x for x in _attributes(module) if isinstance(x, bool | int | float | str | None))
    return (*plain, *((tensor.shape, tensor.dtype) for tensor in tensors))


def _attributes(module: nn.Module) -> Iterator[object]:
    return (value for part in module.modules() for value in vars(part).values())


@dataclass(frozen=True)
class Graph:
    """A compiled function of some `given` tensors, and of the `state` that it may change."""

    compiled: Callable[..., Results]

    @classmethod
    def traced(
        cls, function: Callable[[], Results], given: Sequence[Tensor], state: Sequence[Tensor]
    ) -> tuple["Graph", Results]:
        """Run the function once, and give its graph and its results.

        It must reach these very tensors. Any other that it reads is taken as a constant.
        """
        from torch.fx.experimental.proxy_tensor import make_fx  # It takes a second to import.

        results: Results = []

        def recorded(given: Sequence[Tensor], state: Sequence[Tensor]) -> Results:
            results.extend(function())
            return results

        record = make_fx(recorded)(list(given), list(state))
        for node in record.graph.nodes:
            if any(isinstance(x, torch.Generator) for x in _constants(record, node)):
                raise RuntimeError("a part draws from its torch.Generator, and not by core.normal")
        replays = BACKEND == "inductor" and any(tensor.is_cuda for tensor in state)
        mode = "reduce-overhead" if replays else None
        compiled = torch.compile(record, fullgraph=True, dynamic=False, backend=BACKEND, mode=mode)
        return cls(compiled), results

    @torch.no_grad()
    def __call__(self, given: Sequence[Tensor], state: Sequence[Tensor]) -> Results:
        if not any(tensor.is_cuda for tensor in state):
            return self._run(given, state)
        # A CUDA graph changes only such tensors in place, and writes over its last results.
        for tensor in state:
            torch._dynamo.mark_static_address(tensor, guard=False)
        torch.compiler.cudagraph_mark_step_begin()
        return self._run(given, state)

    def _run(self, given: Sequence[Tensor], state: Sequence[Tensor]) -> Results:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="torch")  # The compiler's own deprecations.
            return self.compiled(list(given), list(state))


def _constants(record: nn.Module, node: torch.fx.Node) -> list[object]:
    if node.op == "get_attr":
        return [getattr(record, str(node.target), None)]
    return list(node.kwargs.values())
