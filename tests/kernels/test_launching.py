"""The arguments of real runs go through Triton's own binder, compiler and launcher."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from abpkit_kernels import TWINS
from abpkit_kernels.operators import OPERATORS, as_operators

pytestmark = pytest.mark.filterwarnings("ignore:Training failed")
SEED_AT = {"langevin_update": 5, "dense_chain": 9}


def with_tensor_seeds(name, arguments):
    """The arguments as a compiled step gives them."""
    if name not in SEED_AT:
        return arguments
    place = SEED_AT[name]
    return (
        *arguments[:place],
        *map(torch.tensor, arguments[place : place + 2]),
        *arguments[place + 2 :],
    )


def test_real_runs_use_every_kernel_with_seeds_of_63_bits(real_calls):
    assert {name for name, _ in real_calls} == TWINS.operations().keys()
    assert min(given[SEED_AT[name]] for name, given in real_calls if name in SEED_AT) > 2**32


@pytest.mark.skipif(torch.cuda.is_available(), reason="The other tests then launch for real.")
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_launches_with_the_arguments_that_it_was_given(real_calls, target):
    pytest.importorskip("triton")
    last_seeded = {name: given for name, given in real_calls if name in SEED_AT}
    compiled = [(name, with_tensor_seeds(name, given)) for name, given in last_seeded.items()]
    calls = real_calls + compiled
    if target != "sm_90":  # Compiling is slow, so one target has every form.
        calls = list(dict(calls).items())
    torch.save(calls, "calls.pt")
    command = [sys.executable, Path(__file__).with_name("launch_all.py"), "calls.pt", target]
    found = json.loads(subprocess.check_output(command))
    assert len(found) == len(TWINS.operations())
    assert sum(kernel["launches"] for kernel in found.values()) == len(calls)
    assert found["dense_kernel"]["spilled"] == 0


def test_every_operator_passes_opcheck(real_calls):
    as_operators(TWINS)
    for name, arguments in dict(real_calls).items():
        outcome = torch.library.opcheck(
            OPERATORS[name], ("torch", *with_tensor_seeds(name, arguments))
        )
        assert set(outcome.values()) == {"SUCCESS"}
