"""Compile every kernel for one GPU, with no device, and print each binary's size."""

import importlib
import itertools
import json
import pkgutil
import sys

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import abpkit_kernels

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
POINTERS = {"keys_ptr": "*i64", "frames_ptr": "*i64", "starts_ptr": "*i64", "mask_ptr": "*u8"}
CONSTANTS = {"MASKED": [False, True], "STANDARD_PRIOR": [False, True], "LEVELS": [8], "D": [37]}


def type_of(name):
    if name.isupper():
        return "constexpr"
    if name.endswith("_ptr"):
        return POINTERS.get(name, "*fp32")
    if name in ("temperature", "max_drift", "robustness", "peak", "knee", "least_scale", "narrow"):
        return "fp32"
    return "i64" if name == "seed" else "i32"


def compile_all(target):
    for entry in pkgutil.iter_modules(abpkit_kernels.__path__):
        module = importlib.import_module(f"abpkit_kernels.{entry.name}")
        for name, kernel in vars(module).items():
            if name.endswith("_kernel"):
                block = getattr(module, "BLOCK", abpkit_kernels.tiling_triton.BLOCK)
                names = [argument for argument in kernel.arg_names if argument.isupper()]
                signature = {argument: type_of(argument) for argument in kernel.arg_names}
                for values in itertools.product(*(CONSTANTS.get(n, [block]) for n in names)):
                    source = ASTSource(kernel, signature, dict(zip(names, values, strict=True)))
                    binaries = triton.compile(source, target=target).asm
                    yield name, len(binaries["cubin" if target.backend == "cuda" else "hsaco"])


if __name__ == "__main__":
    print(json.dumps(dict(compile_all(GPUTarget(*TARGETS[sys.argv[1]])))))
