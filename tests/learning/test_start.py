"""Where training starts."""

import torch

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning import start


def test_the_start_holds_no_more_of_the_data_than_its_sample(monkeypatch):
    pictures = torch.rand(24, 1, 4, 4)
    monkeypatch.setattr(start, "SAMPLE_VALUES", pictures.numel() // 4)
    store, parts = Store([Measurements(pictures)]), [slice(0, 12), slice(12, 24)]
    guesses = start.Guesses(store, parts, lambda known: 2 * known.values, 16)
    assert guesses.sample.equal(2 * pictures[::4])
    assert guesses.sample.untyped_storage().nbytes() == pictures.nbytes // 4
    assert guesses[parts[1]].equal(2 * pictures[12:])
