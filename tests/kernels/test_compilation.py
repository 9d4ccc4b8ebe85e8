"""The Triton kernels compile for real GPUs, and their benchmark runs."""

import dataclasses
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from abpkit_kernels import Kernels


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles(target, tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("compile_all.py"), target]
    sizes = json.loads(subprocess.check_output(command, env=environment))
    assert len(sizes) == len(dataclasses.fields(Kernels)) - 1
    assert min(sizes.values()) > 1000


def test_the_benchmark_for_gpus_runs(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    fused = importlib.import_module("fused")
    cases = fused.cases("cuda" if torch.cuda.is_available() else "cpu", batch=2, side=4, d=3)
    rows = list(fused.timed(cases, calls=1, compiler=lambda twin: twin))
    assert len(rows) == 2 * len(list(fused.counted())) == 2 * (len(dataclasses.fields(Kernels)) - 1)
