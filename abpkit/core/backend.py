"""Choose between the Triton kernels and their twins by where a tensor lies."""

import functools
import warnings

import torch
from torch import Tensor

import abpkit_kernels
from abpkit_kernels import TWINS, Kernels
from abpkit_kernels.checking import checked


def kernels_for(tensor: Tensor) -> Kernels:
    """The Triton kernels on a GPU, and else their twins. Only the twins keep double precision."""
    if not _is_on_a_gpu(tensor) or tensor.dtype == torch.float64:
        return TWINS
    return _kernels_on(tensor.device)


def _warn_of(name: str, cause: str) -> None:
    message = f"The Triton kernel {name} fails here ({cause}). Its PyTorch twin is used."
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def _is_on_a_gpu(tensor: Tensor) -> bool:
    return tensor.is_cuda


@functools.cache
def _kernels_on(device: torch.device) -> Kernels:
    failure = abpkit_kernels.why_triton_fails(device)
    if failure is None:
        return checked(abpkit_kernels.triton_kernels(), _warn_of)
    message = f"Triton cannot build its kernels here ({failure}). Their PyTorch twins are used."
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return TWINS
