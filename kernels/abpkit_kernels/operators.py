"""The kernels as registered operators, which `torch.compile` can keep in one graph.

An operator's first argument names the implementation that it runs. None has a derivative, since
each returns the gradient that its caller needs.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from abpkit_kernels import Kernels

_MASKED = "Tensor prediction, Tensor target, Tensor? mask"
_DRAW = "Tensor step, Tensor keys, Tensor seed, Tensor counter"
_ENERGY = "(Tensor, Tensor)"
SCHEMAS = {
    "langevin_update": (
        f"Tensor latents, Tensor data_gradient, Tensor? prior_gradient, {_DRAW}, "
        "float temperature, float max_drift",
        "Tensor",
    ),
    "masked_residual": (f"{_MASKED}, Tensor sigma, float robustness", _ENERGY),
    "bernoulli_energy": (_MASKED, _ENERGY),
    "categorical_energy": (_MASKED, _ENERGY),
    "poisson_energy": (f"{_MASKED}, float peak", _ENERGY),
    "mixed_energy": (
        f"{_MASKED}, Tensor bounds, Tensor starts, Tensor owners, int widest",
        _ENERGY,
    ),
    "var_gradient": ("Tensor latents, Tensor sequence, Tensor frames, Tensor blocks", "Tensor"),
    "dense_chain": (
        "Tensor latents, Tensor target, Tensor? mask, Tensor[] affine, Tensor[] layers, "
        f"Tensor sigma, float robustness, {_DRAW}, int n_steps, float temperature, float max_drift",
        "Tensor",
    ),
}
_implementations: dict[str, Kernels] = {}


def _run(name: str, implementation: str, *arguments: Any) -> Tensor | tuple[Tensor, ...]:
    """A compiled graph counts on the layout that `_blank` promised."""
    result = getattr(_implementations[implementation], name)(*arguments)
    if isinstance(result, Tensor):
        return result.contiguous()
    return tuple(part.contiguous() for part in result)


def _blank(results: str, implementation: str, first: Tensor, *others: Any) -> Any:
    """Results of the right form: like the first argument, after any energy for each example."""
    if results != _ENERGY:
        return first.new_empty(first.shape)
    dtype = torch.promote_types(first.dtype, torch.float32)
    return first.new_empty(len(first), dtype=dtype), first.new_empty(first.shape, dtype=dtype)


def _register(name: str, arguments: str, results: str) -> Callable[..., Any]:
    operator = torch.library.custom_op(
        f"abpkit::{name}",
        lambda *values: _run(name, *values),
        mutates_args=(),
        schema=f"(str implementation, {arguments}) -> {results}",
    )
    operator.register_fake(functools.partial(_blank, results))
    return operator


OPERATORS = {name: _register(name, *schema) for name, schema in SCHEMAS.items()}


def as_operators(kernels: Kernels) -> Kernels:
    """The same kernels, called through the operators. Seeds and counters must be tensors."""
    _implementations[kernels.name] = kernels
    calls: dict[str, Any] = {
        name: functools.partial(operator, kernels.name) for name, operator in OPERATORS.items()
    }
    return replace(kernels, **calls)
