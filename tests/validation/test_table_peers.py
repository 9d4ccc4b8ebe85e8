"""The peers of a table, against scikit-learn and against known relations."""

import numpy as np
import pytest
import torch
from sklearn.impute import KNNImputer

from abpkit.columns import peers
from abpkit.data.measurements import Measurements


def peer_named(name, encode=lambda known: (known.values, known.observed)):
    both = peers.table_peers(encode, lambda features: features, torch.arange(4))
    return next(peer for peer in both if peer.name == name)


def table(count):
    """Sorted rows whose last column is a sum of the others, and a copy that lacks a fifth of it."""
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(count, 3))
    causes = (causes - causes.mean(0)) / causes.std(0)
    truth = np.column_stack([causes, 5 + causes @ [2, -1, 0.5]]).astype(np.float32)
    truth = truth[truth[:, 3].argsort()]
    damaged = truth.copy()
    damaged[rng.random(count) < 0.2, 3] = np.nan
    return torch.from_numpy(truth), torch.from_numpy(damaged)


def test_nearest_neighbours_agree_with_scikit_learn():
    _, damaged = table(300)
    filled = peer_named(peers.NEIGHBOURS).fill(Measurements.without(damaged), 10)
    expected = KNNImputer(n_neighbors=10).fit_transform(damaged.numpy())
    np.testing.assert_allclose(filled, expected, atol=1e-4)


def test_the_chained_regression_finds_a_linear_relation():
    truth, damaged = table(3000)
    filled = peer_named(peers.REGRESSION).fill(Measurements.without(damaged))
    assert (filled - truth)[damaged.isnan()].abs().median() < 0.01


@pytest.mark.parametrize(("name", "bound"), [(peers.NEIGHBOURS, 0.3), (peers.REGRESSION, 0.03)])
def test_a_long_table_is_filled_in_parts(monkeypatch, name, bound):
    monkeypatch.setattr(peers, "ROWS_AT_ONCE", 1000)
    lengths = []

    def encode(known):
        lengths.append(len(known))
        return known.values, known.observed

    truth, damaged = table(3500)
    is_gap = damaged.isnan()
    filled = peer_named(name, encode).fill(Measurements.without(damaged))
    assert max(lengths) <= 1000
    assert torch.equal(filled[~is_gap], truth[~is_gap])
    assert (filled - truth)[is_gap].abs().mean() < bound
