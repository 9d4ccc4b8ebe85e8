"""The processes that train one model together. For one process, nothing here has any effect.

Every process must call the same methods in the same order.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream

T = TypeVar("T")


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise AbpError(
            "Another process of this job has ended or cannot be reached. "
            "Any checkpoint is whole: go on from it with --resume."
        ) from error


@dataclass(frozen=True)
class Team:
    """This process's rank, and how many there are. Rank 0 leads."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def stream(self, seed: int, *labels: object) -> torch.Generator:
        """Random numbers that no other process draws."""
        return stream(seed, *labels) if self.size == 1 else stream(seed, *labels, "rank", self.rank)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            with _talking():
                distributed.all_reduce(tensor)
        return tensor

    def sum_in_place(self, tensors: Sequence[Tensor], scale: float = 1.0) -> None:
        """Sum many tensors, in one message."""
        if self.size > 1 and tensors:
            flat = self.sum(torch.cat([tensor.flatten() for tensor in tensors])).mul_(scale)
            for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def greatest(self, value: float) -> float:
        """It goes from host to host, and so never waits for a GPU."""
        if self.size == 1:
            return value
        tensor = torch.tensor(value, dtype=torch.float64)
        with _talking():
            distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
        return float(tensor)

    def wait(self) -> None:
        """Return when all have come this far."""
        self.greatest(0)

    def gather(self, value: T) -> list[T]:
        """Everyone's value. Here and below, tensors must be on the CPU."""
        values = [value] * self.size
        if self.size > 1:
            with _talking():
                distributed.all_gather_object(values, value)
        return values

    def collect(self, value: T) -> list[T]:
        """Everyone's value for the leader, and none for the others."""
        values = [value] * self.size if self.leads else []
        if self.size > 1:
            with _talking():
                distributed.gather_object(value, values or None)
        return values

    def follow(self, value: T) -> T:
        """The leader's value."""
        box: list[Any] = [value]
        if self.size > 1:
            with _talking():
                distributed.broadcast_object_list(box, src=0)
        result: T = box[0]
        return result

    def follow_buffers(self, module: nn.Module, device: torch.device) -> None:
        """Give a module the leader's buffers, whatever their sizes."""
        if self.size > 1:
            buffers = self.follow({name: value.cpu() for name, value in module.named_buffers()})
            for name, value in buffers.items():
                owner, _, attribute = name.rpartition(".")
                setattr(module.get_submodule(owner), attribute, value.to(device))


ALONE = Team()


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    """The team that torchrun started, or that the caller has already set up."""
    if distributed.is_available() and distributed.is_initialized():
        yield Team(distributed.get_rank(), distributed.get_world_size())
        return
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ALONE
        return
    if device.type == "cuda":
        place, count = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
        if place >= count:
            raise AbpError(f"--nproc-per-node: there are only {count} GPUs. Give one process each.")
        torch.cuda.set_device(place)
    with _talking():
        distributed.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
