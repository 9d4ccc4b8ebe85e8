"""Compact and on-disk storage gives back exactly what it was given."""

import pytest
import torch

import abpkit
from abpkit.data import stack
from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from helpers import (
    TINY,
    assert_same_tensors,
)


@pytest.mark.parametrize("memory", [2**20, 100])
def test_a_stack_returns_exactly_what_it_was_given(memory, monkeypatch):
    monkeypatch.setattr(stack, "MEMORY_BYTES", memory)
    grey, colour = torch.randint(256, (9, 1, 4, 4)) / 255, torch.randint(256, (3, 3, 4, 4)) / 255
    assert Stack([grey, colour])._stored().dtype == torch.uint8
    fine = torch.rand(2, 3, 4, 4)
    rows, whole = Stack([grey, colour, fine]), torch.cat([grey.expand(-1, 3, -1, -1), colour, fine])
    assert rows[:].equal(whole)
    assert rows[torch.tensor([13, 0, 9])].equal(whole[[13, 0, 9]])
    assert (rows._file is not None) == (memory == 100)


def test_training_from_the_cache_on_disk_changes_nothing(scenes, monkeypatch):
    abpkit.train(scenes, obs="masked:p0.5", out="memory", **TINY)
    monkeypatch.setattr(stack, "MEMORY_BYTES", 100)
    abpkit.train(scenes, obs="masked:p0.5", out="disk", **TINY)
    assert_same_tensors("memory", "disk")
    monkeypatch.setenv("ABP_CACHE", "nowhere")
    with pytest.raises(abpkit.AbpError, match=r"nowhere: .*ABP_CACHE"):
        abpkit.train(scenes, **TINY)


def test_a_fingerprint_does_not_depend_on_a_devices_arithmetic(monkeypatch):
    store = Store([Measurements(torch.arange(256).view(2, 1, -1) / 255)])
    before, exact = store.fingerprint(), Stack.__getitem__
    monkeypatch.setattr(Stack, "__getitem__", lambda rows, index: exact(rows, index) * (1 + 1e-7))
    assert store.fingerprint() == before


def test_each_example_keeps_its_acquisition_and_a_fingerprint_covers_it():
    values, angles = torch.rand(5, 1, 3), torch.arange(10).view(5, 2)
    whole = Measurements(values, None, angles)
    store, rows = Store([whole[:2], whole[2:]]), torch.tensor([4, 0, 3])
    assert store[rows].acquisition.equal(angles[rows])
    assert store.fingerprint() != Store([Measurements(values, None, angles.flip(0))]).fingerprint()
