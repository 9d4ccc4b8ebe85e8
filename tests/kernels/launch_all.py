"""Launch recorded calls through Triton's own binder, compiler and launcher, with no GPU.

    python launch_all.py CALLS.pt TARGET

Only the driver below them is a stand-in. What reaches it must be what the launcher was given.
For AMD, whose driver has no stand-in, the calls are bound and compiled.
"""

import ctypes
import json
import os
import re
import struct
import subprocess
import sys
from pathlib import Path

import torch

calls_file, target = sys.argv[1:]
library = Path("libcuda.so.1").resolve()
source = Path(__file__).with_name("driver.c")
subprocess.run(
    ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, source], check=True
)
cuda = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
os.environ |= {"TRITON_LIBCUDA_PATH": str(library.parent), "TRITON_INTERPRET": "0"}
os.environ["TRITON_CACHE_DIR"] = str(Path("cache").resolve())

import triton  # noqa: E402
from triton.backends.compiler import GPUTarget  # noqa: E402
from triton.backends.nvidia.compiler import get_ptxas  # noqa: E402
from triton.backends.nvidia.driver import CudaDriver  # noqa: E402

from abpkit_kernels import triton_kernels  # noqa: E402

driver = CudaDriver()
driver.get_current_device = lambda: 0
driver.get_current_stream = lambda device: 0
is_nvidia = target.startswith("sm_")
chosen = GPUTarget("cuda", int(target[3:]), 32) if is_nvidia else GPUTarget("hip", target, 64)
driver.get_current_target = lambda: chosen
ctypes.c_int.in_dll(cuda, "capability").value = chosen.arch if is_nvidia else 0
triton.runtime.driver.set_active(driver)

found = {}
run = triton.JITFunction.run


def spilled_bytes(compiled):
    """What the assembler itself says that it stores outside the registers."""
    Path("kernel.ptx").write_text(compiled.asm["ptx"])
    architecture = re.search(r"\.target (\w+)", compiled.asm["ptx"])[1]
    command = [get_ptxas(chosen.arch).path, "-v", "--gpu-name", architecture, "kernel.ptx"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return max(map(int, re.findall(r"(\d+) bytes spill stores", said)))


def as_bits(value, size):
    if isinstance(value, torch.Tensor):
        return value.data_ptr()
    if isinstance(value, float):
        return int.from_bytes(struct.pack("f" if size == 4 else "d", value), sys.byteorder)
    assert -(2 ** (8 * size - 1)) <= value < 2 ** (8 * size - 1), f"{value} needs over {size} bytes"
    return value % 2 ** (8 * size)


def checked_run(kernel, *arguments, grid, warmup, **keywords):
    compiled = run(kernel, *arguments, grid=grid, warmup=True, **keywords)
    report = found.setdefault(kernel.__name__, {"launches": 0, "spilled": 0})
    report["launches"] += 1
    if not is_nvidia:
        assert len(compiled.asm["hsaco"]) > 1000
        return
    given = dict(zip(kernel.arg_names, arguments, strict=False)) | keywords
    passed = [name for name, kind in compiled.src.signature.items() if kind != "constexpr"]
    entry = compiled.asm["ptx"].partition(".entry")[2].partition(")")[0]
    sizes = [int(bits) // 8 for bits in re.findall(r"\.param \.[a-z](\d+)", entry)][: len(passed)]
    ctypes.c_int.in_dll(cuda, "n_arguments").value = len(passed)
    (ctypes.c_int * 64).in_dll(cuda, "sizes")[: len(passed)] = sizes
    before = ctypes.c_int.in_dll(cuda, "n_launches").value

    run(kernel, *arguments, grid=grid, warmup=False, **keywords)

    assert ctypes.c_int.in_dll(cuda, "n_launches").value == before + 1
    received = (ctypes.c_uint64 * 64).in_dll(cuda, "arguments")
    for name, size, bits in zip(passed, sizes, received, strict=False):
        assert bits == as_bits(given[name], size), f"{kernel.__name__} got another {name}"
    if kernel.__name__ == "dense_kernel":
        report["spilled"] = max(report["spilled"], spilled_bytes(compiled))


triton.JITFunction.run = checked_run
for name, arguments in torch.load(calls_file):
    getattr(triton_kernels(), name)(*arguments)
print(json.dumps(found))
