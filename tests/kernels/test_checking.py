"""No kernel is trusted before it has agreed with its twin."""

import importlib
import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import abpkit
from abpkit.runtime import devices
from abpkit_kernels import TWINS
from abpkit_kernels.cases import cases
from abpkit_kernels.checking import checked

SMALL = cases("cpu", batch=2, side=4, d=3, chain_steps=3)


def other_noise(*arguments):
    """A kernel whose seed was cut to 32 bits."""
    return TWINS.langevin_update(*arguments[:5], arguments[5] % 2**32, *arguments[6:])


def overflowing(*arguments):
    raise OverflowError("signed integer is greater than maximum\nand many more lines")


@pytest.mark.parametrize(
    ("kernel", "cause"), [(other_noise, "it differs from its twin"), (overflowing, "signed")]
)
def test_a_kernel_that_is_wrong_gives_way_to_its_twin_and_says_so_once(kernel, cause):
    failures = []
    kernels = checked(replace(TWINS, langevin_update=kernel), lambda *said: failures.append(said))
    arguments = SMALL["langevin_update"]
    for _ in range(2):
        assert kernels.langevin_update(*arguments).equal(TWINS.langevin_update(*arguments))
    ((name, said),) = failures
    assert name == "langevin_update"
    assert said.startswith(cause)
    assert "\n" not in said


def test_a_kernel_that_is_right_is_checked_once_and_then_used():
    lengths = []

    def chain(*arguments):
        lengths.append(arguments[11])
        return TWINS.dense_chain(*arguments)

    kernels = checked(replace(TWINS, dense_chain=chain), pytest.fail)
    for _ in range(2):
        kernels.dense_chain(*SMALL["dense_chain"])
    assert lengths == [2, 3, 3]


def test_the_product_warns_of_a_wrong_kernel_unless_triton_was_demanded(monkeypatch):
    monkeypatch.setattr(
        devices, "triton_kernels", lambda: replace(TWINS, langevin_update=other_noise)
    )
    arguments = SMALL["langevin_update"]
    with pytest.warns(abpkit.AbpWarning, match="langevin_update fails here.*abp doctor"):
        moved = devices._checked_kernels.__wrapped__("auto").langevin_update(*arguments)
    assert_close(moved, TWINS.langevin_update(*arguments))
    with pytest.raises(abpkit.AbpError, match="--backend triton"):
        devices._checked_kernels.__wrapped__("triton").langevin_update(*arguments)


def test_the_doctor_finds_that_every_kernel_agrees(abp):
    triton = pytest.importorskip("triton")
    found = json.loads(abp("doctor", "--json").stdout)
    assert found["versions"]["triton"] == triton.__version__
    assert {x["name"]: x["agrees"] for x in found["kernels"]} == dict.fromkeys(SMALL, True)
    assert all(kernel["twin_us"] > 0 for kernel in found["kernels"])


def test_the_doctor_fails_if_its_check_dies(abp, monkeypatch):
    monkeypatch.setattr("sys.executable", "false")
    done = abp("doctor")
    assert done.exit_code == 1
    assert "ended early" in " ".join(done.output.split())


def test_the_benchmark_for_gpus_runs(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    fused = importlib.import_module("fused")
    small = cases("cuda", 2, 4, 3, 3) if torch.cuda.is_available() else SMALL
    rows = list(fused.timed(small, calls=1, compiler=lambda twin: twin))
    assert len(rows) == 2 * len(list(fused.counted())) == 2 * len(SMALL)
