"""Choose the device, the kernels and the precision."""

import functools
import importlib.util
import math
import os
import re
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

import abpkit_kernels
from abpkit.runtime.errors import AbpError, AbpWarning, unknown_name
from abpkit_kernels import TWINS, Kernels, triton_kernels
from abpkit_kernels.checking import checked

DEVICES = ("auto", "cpu", "cuda", "cuda:N")
CGROUP = Path("/sys/fs/cgroup")
BACKENDS = ("auto", "triton", "torch")


@dataclass(frozen=True)
class Runtime:
    """Where and how the arithmetic runs."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    kernels: Kernels = TWINS
    bfloat16: bool = False
    compiles: bool = False  # A network's training step is one graph.

    def __str__(self) -> str:
        precision = "bfloat16" if self.bfloat16 else "float32"
        return f"{self.device}, {self.kernels.name} kernels, {precision}"


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device without waiting for the work that is queued on it."""
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type != "cpu")


def choose_runtime(device: str = "auto", backend: str = "auto") -> Runtime:
    """The fastest runtime that `--device` and `--backend` allow."""
    if backend not in BACKENDS:
        raise unknown_name("--backend", backend, BACKENDS)
    place = _device(str(device))
    _keep_to_the_allowed_cores()
    has_triton = importlib.util.find_spec("triton") is not None
    if backend == "triton" and not has_triton:
        raise AbpError("--backend triton: Triton is not installed. Use --backend torch.")
    if place.type == "cpu":
        kernels = _interpreted_kernels() if backend == "triton" else TWINS
        return Runtime(place, kernels, _cpu_has_bfloat16())
    kernels = _compiled_kernels(place, backend) if has_triton and backend != "torch" else TWINS
    return Runtime(place, kernels, _gpu_has_bfloat16(place))


def _device(name: str) -> torch.device:
    if not (match := re.fullmatch("auto|cpu|cuda(?::(0|[1-9][0-9]{0,2}))?", name)):
        raise unknown_name("--device", name, DEVICES)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise AbpError(f"--device {name}: PyTorch finds no GPU. Use --device cpu.")
    if int(match[1] or 0) > (last := torch.cuda.device_count() - 1):
        raise AbpError(f"--device {name}: there is no such GPU. Give cuda:0 to cuda:{last}.")
    return torch.device("cuda" if name == "auto" else name)


def _compiled_kernels(device: torch.device, backend: str) -> Kernels:
    if (failure := abpkit_kernels.why_triton_fails(device)) is None:
        return _checked_kernels(backend)
    cause = f"Triton cannot build its kernels here ({failure})."
    if backend == "triton":
        raise AbpError(f"--backend triton: {cause} Use --backend torch.")
    warnings.warn(f"{cause} Their slower PyTorch twins are used.", AbpWarning, stacklevel=1)
    return TWINS


@functools.cache
def _checked_kernels(backend: str) -> Kernels:
    """The Triton kernels, each of which is compared with its twin at its first use."""

    def on_failure(name: str, cause: str) -> None:
        complaint = f"The Triton kernel {name} fails here ({cause})."
        if backend == "triton":
            raise AbpError(f"--backend triton: {complaint} Use --backend auto, and abp doctor.")
        warnings.warn(f"{complaint} Its twin is used. See abp doctor.", AbpWarning, stacklevel=1)

    return checked(triton_kernels(), on_failure)


def _gpu_has_bfloat16(device: torch.device) -> bool:
    try:
        with torch.cuda.device(device):
            return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    except (AssertionError, RuntimeError):  # The driver does not say. Float32 is always right.
        return False


def _keep_to_the_allowed_cores() -> None:
    # PyTorch overlooks a container's quota, and more threads than cores wait on each other.
    if "OMP_NUM_THREADS" not in os.environ and torch.get_num_threads() > _allowed_cores():
        torch.set_num_threads(_allowed_cores())


def _allowed_cores() -> int:
    """The number of cores that this process may run on, within any container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # There is no such control group, or no quota.
            quota, period = map(int, " ".join((CGROUP / x).read_text() for x in names).split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def _interpreted_kernels() -> Kernels:
    if "triton" in sys.modules and os.environ.get("TRITON_INTERPRET") != "1":
        raise AbpError(
            "--backend triton: on a CPU it needs Triton's interpreter, but Triton is already "
            "imported without it. Set TRITON_INTERPRET=1 before Python starts."
        )
    os.environ["TRITON_INTERPRET"] = "1"
    message = "On a CPU the Triton kernels run in an interpreter. This is slow: use it for checks."
    warnings.warn(message, AbpWarning, stacklevel=1)
    return triton_kernels()


def _cpu_has_bfloat16() -> bool:
    # Elsewhere bfloat16 is emulated, which is slower than float32.
    features = torch.cpu.get_capabilities()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))
