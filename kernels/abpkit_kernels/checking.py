"""Trust no kernel that has not run: compare each with its twin when it is first used."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from abpkit_kernels import TWINS, Kernels

TOLERANCE = 0.01  # Rounding is far below it, even in TF32. A wrong index or seed is far above.
CHECKED_STEPS = 2  # A longer chain would amplify rounding.
_N_STEPS = 11  # The place of that argument in `dense_chain`.

OnFailure = Callable[[str, str], None]  # It is given the kernel's name, and what is wrong.


def distance(found: Tensor | tuple[Tensor, ...], wanted: Tensor | tuple[Tensor, ...]) -> float:
    """The largest error of some results, each as a share of its size. It is NaN if any value is."""
    pairs = zip(*([x] if isinstance(x, Tensor) else x for x in (found, wanted)), strict=True)
    errors = [
        (ours.double() - theirs.double()).norm() / (theirs.double().norm() + 1e-3)
        for ours, theirs in pairs
    ]
    return float(torch.stack(errors).max())


def first_line(error: Exception) -> str:
    """The start of an error's message. Triton's run to many lines."""
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__


def _variant(argument: Any) -> Hashable:
    """What of an argument may make Triton compile other code, or take another path."""
    if isinstance(argument, Tensor):
        return argument.device, argument.dtype, argument.shape[1:]
    if isinstance(argument, list | tuple):
        return tuple(map(_variant, argument))
    return type(argument).__name__


@dataclass
class _Checked:
    """A kernel that gives way to its twin for good, once it fails or disagrees with that."""

    name: str
    kernel: Callable[..., Any]
    on_failure: OnFailure
    trusted: set[Hashable] = field(default_factory=set)
    has_failed: bool = False

    def __call__(self, *arguments: Any) -> Any:
        twin = getattr(TWINS, self.name)
        variant = _variant(arguments)
        if variant not in self.trusted and not self.has_failed:
            self._check(twin, arguments, variant)
        return (self.kernel if variant in self.trusted else twin)(*arguments)

    def _check(
        self, twin: Callable[..., Any], arguments: tuple[Any, ...], variant: Hashable
    ) -> None:
        if self.name == "dense_chain":
            arguments = (*arguments[:_N_STEPS], CHECKED_STEPS, *arguments[_N_STEPS + 1 :])
        wanted = twin(*arguments)
        if distance(wanted, wanted) != 0:  # The run has diverged, which shows nothing of a kernel.
            return
        try:
            error = distance(self.kernel(*arguments), wanted)
            failure = None if error < TOLERANCE else f"it differs from its twin by {error:.1%}"
        except Exception as cause:
            failure = first_line(cause)
        if failure is None:
            self.trusted.add(variant)
            return
        self.on_failure(self.name, failure)
        self.has_failed = True
        self.trusted.clear()


def checked(kernels: Kernels, on_failure: OnFailure) -> Kernels:
    """The kernels, each of which must agree with its twin on the first arguments of each form."""
    guarded: dict[str, Any] = {
        name: _Checked(name, kernel, on_failure) for name, kernel in kernels.operations().items()
    }
    return replace(kernels, **guarded)
