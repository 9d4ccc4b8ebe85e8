"""Collective operations among the processes that train one model. For one process, none acts.

Every process must call the same methods in the same order.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream

T = TypeVar("T")
# gloo raises a plain RuntimeError whatever went wrong, so only the words tell.
_LOST_PEER = re.compile(
    "connection (closed|reset|refused)|broken pipe|timed out|remote process exited", re.IGNORECASE
)


@contextmanager
def _communicating() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not _LOST_PEER.search(str(error)):
            raise
        raise AbpError(
            "Another process of this job has ended or cannot be reached. "
            "Any checkpoint is whole: go on from it with --resume."
        ) from error


@dataclass(frozen=True)
class Group:
    """This process's rank, and how many there are. Rank 0 is the root.

    hosts: the process group for what lies on the CPU, if the default one cannot carry it.
    """

    rank: int = 0
    size: int = 1
    hosts: Any = None

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def stream(self, seed: int, *labels: object) -> torch.Generator:
        """Random numbers that no other process draws."""
        return stream(seed, *labels) if self.size == 1 else stream(seed, *labels, "rank", self.rank)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            with _communicating():
                distributed.all_reduce(tensor, group=self.hosts if tensor.is_cpu else None)
        return tensor

    def sum_in_place(self, tensors: Sequence[Tensor], scale: float = 1.0) -> None:
        """Sum many tensors, in one message."""
        if self.size > 1 and tensors:
            flat = self.sum(torch.cat([tensor.flatten() for tensor in tensors])).mul_(scale)
            for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def max(self, value: float) -> float:
        """It goes from host to host, and so never waits for a GPU."""
        if self.size == 1:
            return value
        tensor = torch.tensor(value, dtype=torch.float64)
        with _communicating():
            distributed.all_reduce(tensor, distributed.ReduceOp.MAX, self.hosts)
        return float(tensor)

    def barrier(self) -> None:
        self.max(0)

    def all_gather(self, value: T) -> list[T]:
        """Everyone's value. Here and below, tensors must be on the CPU."""
        values = [value] * self.size
        if self.size > 1:
            with _communicating():
                distributed.all_gather_object(values, value, self.hosts)
        return values

    def gather(self, value: T) -> list[T]:
        """Everyone's value for the root, and none for the others."""
        values = [value] * self.size if self.is_root else []
        if self.size > 1:
            with _communicating():
                distributed.gather_object(value, values or None, 0, self.hosts)
        return values

    def broadcast(self, value: T) -> T:
        """The root's value."""
        box = [value]
        if self.size > 1:
            with _communicating():
                distributed.broadcast_object_list(box, 0, self.hosts)
        return box[0]

    def broadcast_state(self, module: nn.Module) -> None:
        """Give a module the root's parameters, and its buffers whatever their sizes."""
        if self.size > 1:
            load_state(module, self.broadcast({k: v.cpu() for k, v in module.state_dict().items()}))


ALONE = Group()


def load_state(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    """`load_state_dict`, for fitted buffers whose sizes only the data decides."""
    for name, buffer in list(module.named_buffers()):
        if name in tensors and tensors[name].shape != buffer.shape:
            owner, _, attribute = name.rpartition(".")
            blank = torch.empty_like(tensors[name], device=buffer.device)
            setattr(module.get_submodule(owner), attribute, blank)
    module.load_state_dict(tensors)


def local_device(device: str) -> str:
    """Under torchrun, each process takes the GPU of its own number unless one is named."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _is_initialised()
    if not (launched and device in ("auto", "cuda") and torch.cuda.is_available()):
        return device
    place = int(os.environ.get("LOCAL_RANK", 0))
    count = torch.cuda.device_count()
    if place >= count:
        raise AbpError(f"--nproc-per-node: there are only {count} GPUs. Give one process each.")
    return f"cuda:{place}"


def _is_initialised() -> bool:
    return distributed.is_available() and distributed.is_initialized()


@contextmanager
def joined(device: torch.device) -> Iterator[Group]:
    """The processes that torchrun started, or that the caller has already set up."""
    if not _is_initialised() and int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ALONE
        return
    with ExitStack() as stack:
        hosts = None
        with _communicating():
            if not _is_initialised():
                backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
                distributed.init_process_group(backend)
                stack.callback(distributed.destroy_process_group)
            if "cpu:" not in distributed.get_backend_config():  # As with NCCL alone.
                hosts = distributed.new_group(backend="gloo")
                stack.callback(distributed.destroy_process_group, hosts)
        yield Group(distributed.get_rank(), distributed.get_world_size(), hosts)
