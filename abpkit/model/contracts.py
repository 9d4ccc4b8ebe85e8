"""Quick checks of a part that someone else wrote, so that it fails early and by name."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.conditioning import joined
from abpkit.model.generator import Generator
from abpkit.model.modules import evaluating
from abpkit.model.observation import Observation
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream

_PER_EXAMPLE = "Give what differs between examples as acquisition=, or from Sensor.acquire."


def is_close(first: Tensor, second: Tensor, tolerance: float = 1e-3) -> bool:
    same_shape = first.shape == second.shape
    return same_shape and bool((first - second).norm() <= tolerance * second.norm() + 1e-6)


@contextmanager
def explaining(what: str, remedy: str = "") -> Iterator[None]:
    """Turn a failure in the user's code into a complaint, with that failure as its cause."""
    try:
        yield
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise AbpError(f"it fails on {what} ({error}). {remedy}".strip()) from error


def verify_sensor(observation: Observation, signals: Tensor, like: Measurements) -> None:
    """Each example's measurements must be differentiable in it, and depend on nothing else."""
    with torch.enable_grad(), explaining(f"signals of shape {list(signals.shape)}", _PER_EXAMPLE):
        measured = observation.sense(signals.clone().requires_grad_(), like)
        order = torch.arange(len(signals)).roll(1)
        again, moved, alone = (
            observation.sense(signals[rows], like[rows])
            for rows in (order.sort()[0], order, order[:1])
        )
    if measured.ndim < 2 or len(measured) != len(signals):
        raise AbpError(f"it does not keep the batch axis. {_PER_EXAMPLE}")
    if not measured.requires_grad:
        raise AbpError("it is not differentiable. Write it with torch's operations alone.")
    measured = measured.detach()
    if not measured.isfinite().all():
        raise AbpError("it gives values that are not finite. Mark gaps in DATA instead.")
    if not is_close(again, measured):
        raise AbpError("it is random. Give the operator without its noise.")
    if not (is_close(moved, measured[order]) and is_close(alone, measured[order[:1]])):
        raise AbpError(f"its result depends on an example's place in the batch. {_PER_EXAMPLE}")


def verify_generator(generator: Generator) -> None:
    """f must have the signals' shape, and be differentiable in Z."""
    latents = torch.randn(2, *generator.latent_shape, generator=stream(0, "verify"))
    conditions = torch.eye(2, generator.condition_width) if generator.conditioning else None
    with torch.enable_grad(), evaluating(generator), generator.fixed():
        with explaining(f"latents of shape {list(latents.shape)}"):
            output = generator(joined(latents.requires_grad_(), conditions))
        if output.shape != (2, *generator.output_shape):
            raise AbpError(
                f"it makes {list(output.shape[1:])} for each example, "
                f"and the data needs {list(generator.output_shape)}."
            )
        if not output.requires_grad:
            raise AbpError("it is not differentiable in Z. Take out any no_grad or detach.")
