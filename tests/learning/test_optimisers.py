"""The optimisers, against PyTorch's own and on a problem whose answer is known."""

import pytest
import torch
from torch.testing import assert_close

from abpkit.core import Visit
from abpkit.learning.optimiser import WARM_UP_STEPS, ScheduledAdamW, Weights
from abpkit.learning.soap import Soap
from abpkit.runtime.distributed import ALONE


def descend(optimiser, loss, steps, first=0, total=None):
    for step in range(first, first + steps):
        loss().backward()
        optimiser.step(Visit(step, torch.arange(1), done=step / total if total else 0.0))


def ill_conditioned(shape):
    """A weight at zero, and a quadratic loss whose stiff directions lie along no axis."""
    weight, truth = torch.zeros(shape, requires_grad=True), torch.randn(shape)
    turn = torch.linalg.qr(torch.randn(shape[0], shape[0])).Q
    inputs = torch.logspace(0, -2, shape[0])[:, None] * turn
    return weight, truth, lambda: (inputs @ (weight - truth).flatten(1)).square().sum()


def test_adamw_is_pytorchs():
    ours, theirs = (torch.ones(4, 3, requires_grad=True) for _ in range(2))
    target = torch.randn(4, 3)
    descend(
        ScheduledAdamW([Weights([ours], 0.1)], 0.05, ALONE),
        lambda: (ours - target).square().sum(),
        9,
    )
    reference = torch.optim.AdamW([theirs], betas=(0.9, 0.99), weight_decay=0.1)
    for step in range(9):
        reference.param_groups[0]["lr"] = 0.05 * (step + 1) / WARM_UP_STEPS
        reference.zero_grad()
        (theirs - target).square().sum().backward()
        reference.step()
    assert_close(ours, theirs)


@pytest.mark.parametrize("shape", [(12, 9), (12, 4, 3, 3)])
def test_soap_finds_what_adamw_is_too_slow_to(shape):
    errors = {}
    for kind in (ScheduledAdamW, Soap):
        torch.manual_seed(0)
        weight, truth, loss = ill_conditioned(shape)
        descend(kind([Weights([weight])], 0.05, ALONE), loss, 400, total=400)
        errors[kind] = float((weight.detach() - truth).norm() / truth.norm())
    assert errors[Soap] < errors[ScheduledAdamW] / 2


def test_soap_resumes_bit_for_bit_across_a_change_of_basis():
    weight, _, loss = ill_conditioned((6, 4, 3))
    unbroken = Soap([Weights([weight], 0.1)], 0.05, ALONE)
    descend(unbroken, loss, 11)
    halfway = weight.detach().clone()
    saved = {name: tensor.clone() for name, tensor in unbroken.tensors().items()}
    descend(unbroken, loss, 20, first=11)
    end = weight.detach().clone()
    weight.data.copy_(halfway)
    resumed = Soap([Weights([weight], 0.1)], 0.05, ALONE)
    resumed.restore(saved)
    descend(resumed, loss, 20, first=11)
    assert weight.equal(end)


def test_a_weight_that_has_no_gradient_stays_finite():
    weight, unused = (torch.ones(3, 3, requires_grad=True) for _ in range(2))
    descend(Soap([Weights([weight, unused])], 0.05, ALONE), lambda: weight[0, 0].square(), 30)
    assert unused.equal(torch.ones(3, 3))
    assert weight.isfinite().all()
