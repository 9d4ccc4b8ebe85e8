"""PyTorch in and out: data sets, loaders, tensors, archives, and the generator as a module."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import abpkit
from abpkit.api.inputs import Inputs
from helpers import FORMATS, MODELS, TINY, assert_same_tensors, core, tiny

SHORT = TINY | {"epochs": 2}


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def test_every_form_of_the_same_pictures_gives_the_same_run(scenes, brief):
    tensor = torch.from_numpy(scenes).movedim(-1, 1)
    labels = torch.arange(24) % 2
    pairs = TensorDataset(tensor, labels)
    np.savez("scenes.npz", y=labels, x=tensor)
    abpkit.train(scenes, out="array", **SHORT)
    forms = {
        "tensor": tensor,
        "set": pairs,
        "loader": DataLoader(pairs, 5, shuffle=True, drop_last=True),
        "mappings": Stream([{"id": 7, "image": x, "label": 1} for x in tensor]),
        "archive": "scenes.npz",
    }
    for name, data in forms.items():
        assert abpkit.train(data, out=name, **SHORT).condition is None
        assert_same_tensors("array", name)
    for data in (pairs, "scenes.npz"):
        assert abpkit.train(data, condition=True, **SHORT).condition.tolist() == labels.tolist()


def test_a_loaders_own_collation_and_sampler_are_heeded():
    rows = TensorDataset(torch.arange(12.0).view(6, 2))
    doubled = DataLoader(
        rows, 4, shuffle=True, collate_fn=lambda x: 2 * torch.stack([r for (r,) in x])
    )
    np.testing.assert_array_equal(Inputs.of(doubled).source, 2 * rows.tensors[0])
    np.testing.assert_array_equal(
        Inputs.of(DataLoader(rows, 2, sampler=[5, 0])).source, [[10, 11], [0, 1]]
    )


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (Stream([torch.ones(3, 8, 8), torch.ones(3, 8, 9)]), r"example 1 is \[3, 8, 9\]"),
        (DataLoader([torch.ones(2), torch.ones(3)], 2, sampler=[0, 1]), "one shape"),
        (Stream([torch.ones(2), torch.ones(2).byte()]), "one type"),
        (Stream(["a word"]), "no real numbers"),
        (Stream([]), "no examples"),
    ],
)
def test_a_bad_data_set_gets_a_short_error(data, complaint):
    with pytest.raises(abpkit.AbpError, match=complaint):
        abpkit.train(data)


def test_a_fill_keeps_channels_first_and_an_archives_other_arrays(scenes, rng, brief):
    pictures = np.moveaxis(scenes, -1, 1) / np.float32(255)
    pictures[:, :, rng.random((16, 16)) < 0.3] = np.nan
    seen = ~np.isnan(pictures)
    np.savez("set.npz", names=np.array(["a", "b"]), pictures=pictures)
    archive = np.load(abpkit.fill("set.npz", **SHORT))
    assert (archive.files, list(archive["names"])) == (["names", "pictures"], ["a", "b"])
    for filled in (archive["pictures"], abpkit.fill(torch.from_numpy(pictures), **SHORT).numpy()):
        assert np.isfinite(filled).all()
        np.testing.assert_array_equal(filled[seen], pictures[seen])


@settings(max_examples=25)
@given(arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), arrays.array_shapes()))
def test_any_array_comes_back_from_an_archive_bit_for_bit(array):
    np.savez("given.npz", data=array)
    FORMATS.write(FORMATS.read(Path("given.npz"), "arrays"), Path("again.npz"), "arrays")
    assert np.load("again.npz")["data"].tobytes() == array.tobytes()


def test_an_archive_is_refused_by_its_header_or_if_it_is_cut_short(monkeypatch):
    np.savez("big.npz", np.zeros(1000))
    Path("cut.npz").write_bytes(Path("big.npz").read_bytes()[:-30])
    with pytest.raises(abpkit.AbpError, match="not a whole"):
        abpkit.train("cut.npz")
    monkeypatch.setattr("abpkit_plugins.formats.npz.MOST_BYTES", 7999)
    with pytest.raises(abpkit.AbpError, match="over 4 GB"):
        abpkit.train("big.npz")


@pytest.mark.parametrize("kind", MODELS)
def test_the_module_is_f_in_the_datas_units_with_gradients_and_exports(kind, scenes, brief):
    data, options = (300.0 + scenes, TINY) if kind == "object" else tiny(kind)
    run = abpkit.train(data, model=kind, **options | {"epochs": 2})
    module = run.model.module()
    z = torch.from_numpy(run.latents[:2]).requires_grad_()
    signals = module(z)
    bounded = core(run.model).generator(z) == run.model._run.summary.clamp(
        core(run.model).generator(z)
    )
    decoded = torch.from_numpy(run.model.decode(z)).movedim(-1, 1).reshape(signals.shape)
    torch.testing.assert_close(signals[bounded], decoded[bounded], atol=1e-3, rtol=1e-4)
    signals.sum().backward()
    assert z.grad.abs().sum() > 0
    assert all(weight.grad is not None for weight in module.parameters())
    assert all(weight.grad is None for weight in core(run.model).parameters())
    exported = torch.export.export(module, (z.detach(),)).module()
    torch.testing.assert_close(exported(z.detach() / 2), module(z.detach() / 2))
