"""A GPU made of CPU memory, which is as strict as a real one and counts its launches and waits.

A tensor is on it if its storage is in `residents`. It rounds as a GPU does in one respect: a
division by a plain number is a product with the reciprocal.
"""

import functools
import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GPU, HOST = torch.device("cuda"), torch.device("cpu")
aten = torch.ops.aten
INDEXERS = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
READ_BACK = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)


def tensors_in(values):
    """Several times as fast as torch's `tree_leaves`, which would run for every operation."""
    if isinstance(values, torch.Tensor):
        return [values]
    if isinstance(values, dict):
        values = list(values.values())
    if isinstance(values, (list, tuple)):
        return [tensor for value in values for tensor in tensors_in(value)]
    return []


@functools.cache
def reads_back(op):
    return any(tag in op.tags for tag in READ_BACK) or "linalg_check" in op.name()


class SimulatedGpu:
    def __init__(self):
        self.residents, self.launches, self.waits, self.allocating = weakref.WeakSet(), 0, 0, False

    def holds(self, value):
        return torch.is_tensor(value) and value.untyped_storage() in self.residents

    def admit(self, values):
        self.residents.update(x.untyped_storage() for x in tensors_in(values))
        return values

    def carry(self, tensor, to_gpu, non_blocking=False):
        gpu = self

        class Transfer(torch.autograd.Function):
            @staticmethod
            def forward(context, source):
                copy = source.clone()
                gpu.residents.discard(copy.untyped_storage())
                gpu.launches, gpu.waits = gpu.launches + to_gpu, gpu.waits + (not non_blocking)
                return gpu.admit(copy) if to_gpu else copy

            @staticmethod
            def backward(context, gradient):
                return gpu.carry(gradient, not to_gpu)

        return tensor if self.holds(tensor) == to_gpu else Transfer.apply(tensor)


class Kernels(TorchDispatchMode):
    """Below autograd: what is computed from a resident is a resident."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        gpu, kwargs, family = self.gpu, kwargs or {}, op.overloadpacket
        operands = tensors_in((args, kwargs))
        if not (any(map(gpu.holds, operands)) or (gpu.allocating and not operands)):
            return op(*args, **kwargs)
        outsiders = [x for x in operands if not gpu.holds(x) and (x.ndim or family is aten.stack)]
        waits = reads_back(op)
        if family is aten.copy_:
            outsiders, waits = [], bool(outsiders)
        elif family in INDEXERS and gpu.holds(args[0]):  # An index alone may come from the host.
            index = [x for x in args[1] if x is not None]
            waits = any(x.dtype == torch.bool or not gpu.holds(x) for x in index)
            outsiders = [x for x in outsiders if all(x is not part for part in index)]
        if outsiders:
            raise RuntimeError(f"{op} got tensors on both cuda and cpu")
        gpu.launches += not op.is_view and family is not aten._unsafe_view
        gpu.waits += waits
        if op in (aten.div.Tensor, aten.div_.Tensor) and not gpu.holds(args[1]):
            op, args = (
                aten.mul_ if op._schema.is_mutable else aten.mul,
                (args[0], 1 / float(args[1])),
            )
        result = op(*args, **kwargs)
        return result if family is aten.copy_ else gpu.admit(result)


class Placement(TorchFunctionMode):
    """Above autograd: where Python believes that tensors are, and where it asks for them."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, dict(kwargs or {}), getattr(function, "__name__", "")
        resident = bool(args) and gpu.holds(args[0])
        if name == "__get__" and resident:
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if (asked := function.__self__.__name__) in answers:
                return answers[asked]
        if name in ("__get__", "__set__", "device", "_parse_to"):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__") and resident and not kwargs.get("force"):
            raise TypeError("a tensor on the GPU cannot be a NumPy array")
        if name == "pin_memory":
            return args[0]
        if name == "cpu":
            return gpu.carry(args[0], False)
        if name == "to":
            device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args[1:], **kwargs)
            like_resident = len(args) > 1 and gpu.holds(args[1])
            to_gpu = resident if device is None else like_resident or device.type == "cuda"
            return gpu.carry(args[0].to(dtype=dtype, memory_format=layout), to_gpu, non_blocking)
        return self._call(function, name, args, kwargs, resident)

    def _call(self, function, name, args, kwargs, resident):
        gpu = self.gpu
        asked = torch.device(kwargs.get("device") or HOST).type == "cuda"
        if asked:
            kwargs["device"] = HOST
        on_gpu = asked or any(map(gpu.holds, tensors_in((args, kwargs))))
        if on_gpu and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} cannot draw on the GPU with a generator on the CPU")
        if name in ("tensor", "new_tensor") and on_gpu:
            return gpu.carry(function(*args, **kwargs), True)
        gpu.waits += resident and name == "tolist"
        gpu.allocating = on_gpu
        try:
            result = function(*args, **kwargs)
        finally:
            gpu.allocating = False
        return gpu.admit(result) if asked or (resident and name == "__deepcopy__") else result


@contextmanager
def simulated_gpu():
    gpu = SimulatedGpu()
    answers = {"is_available": True, "device_count": 1, "is_current_stream_capturing": False}
    patches = {name: mock.Mock(return_value=value) for name, value in answers.items()}
    with (
        mock.patch.multiple(torch.cuda, **patches),
        mock.patch("abpkit_kernels.why_triton_fails", return_value="it is simulated"),
        mock.patch("abpkit.runtime.devices._gpu_has_bfloat16", return_value=False),
        Placement(gpu),
        Kernels(gpu),
    ):
        yield gpu
