"""Known factors: how they are given, what they teach, and labels that are inferred."""

import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import nn

import abpkit
from abpkit.api.conditions import GivenConditions
from abpkit.api.encoding import conditioning_of, encoded
from helpers import TINY, assert_same_tensors

CENTRES = 4 * np.eye(3, 6)
LINEAR = {"model": "linear", "latent_dim": 1, "sampler": "joint"}


def clusters(count, rng):
    """Rows about three centres, which vary along their last three columns."""
    labels = np.arange(count) % 3
    style = rng.normal(size=(count, 1)) * [0, 0, 0, 1, 1, 1]
    return CENTRES[labels] + style + 0.2 * rng.normal(size=(count, 6)), labels


def nearest(rows):
    return np.linalg.norm(rows[:, None, :3] - CENTRES[:, :3], axis=2).argmin(1)


def test_words_steer_samples_and_missing_ones_are_inferred_in_old_and_new_rows(rng):
    rows, truth = clusters(150, rng)
    words = np.array(["ash", "elm", "oak"])[truth]
    given = [word if place < 15 else None for place, word in enumerate(words)]
    run = abpkit.train(rows, condition=given, epochs=60, out="run", **LINEAR)
    assert list(run.condition) == list(words)
    assert list(json.loads(Path("run/labels.json").read_text()).values()) == list(words)
    assert (nearest(abpkit.synthesize("run", count=50, condition="elm").values) == 1).all()
    assert list(nearest(abpkit.synthesize("run", condition=["oak", "ash"]).values)) == [2, 0]
    assert len(set(nearest(abpkit.synthesize("run", count=50).values))) == 3
    new, truth = clusters(12, rng)
    new[:, 4] = np.nan
    told = ["oak", *[None] * 11]  # A label that is given stays, even if it is wrong.
    assert list(abpkit.infer("run", new, condition=told).condition) == ["oak", *words[1:12]]


def test_a_vectors_effect_is_its_regression_in_its_own_units_and_fills_a_blank_row(rng):
    doses = np.array([500, 0.1]) * rng.normal(size=(200, 2)) + [2000, 0]
    effects = np.array([[0.002, 0, -0.004, 0], [0, 30, 10, 0]])
    rows = (
        doses @ effects + rng.normal(size=(200, 1)) * [0, 0, 0, 1] + 0.1 * rng.normal(size=(200, 4))
    )
    model = abpkit.train(rows, condition=doses, epochs=60, **LINEAR).model
    low, high = model.decode(np.zeros((2, 1)), [[1800, 0], [2200, 0.1]])
    np.testing.assert_allclose(high - low, np.array([400, 0.1]) @ effects, atol=0.1)
    blank = np.array([[np.nan, np.nan, np.nan, 0]])
    filled = abpkit.infer(model, blank, condition=[[2200, 0.1]]).recovered
    np.testing.assert_allclose(filled[0, :3], (np.array([2200, 0.1]) @ effects)[:3], atol=0.15)


class Embedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(8, 6)
        self.linear = nn.Linear(1, 6)

    def forward(self, z, label):
        return self.linear(z) + 3 * self.table(label)


class Joining(nn.Linear):
    def forward(self, z, one_hot):
        return 3 * super().forward(torch.cat([z, one_hot], 1))


@pytest.mark.parametrize("form", ["numbers", "one-hot"])
def test_a_module_gets_labels_in_the_form_that_it_takes(form, rng):
    rows, truth = clusters(90, rng)
    module = Embedding() if form == "numbers" else Joining(4, 6)
    labels = np.array([2, 5, 7])
    options = {**LINEAR, "epochs": 300, "learning_rate": 0.03}
    run = abpkit.train(rows, condition=labels[truth], generator=module, **options)
    condition = torch.from_numpy(labels) if form == "numbers" else torch.eye(3)
    assert list(nearest(module(torch.zeros(3, 1), condition).detach().numpy())) == [0, 1, 2]
    exported = run.model.module()(torch.zeros(3, 1), torch.from_numpy(labels))
    assert list(nearest(exported.detach().numpy())) == [0, 1, 2]


def test_subfolders_and_a_csv_file_by_name_give_the_same_run(scenes, abp, brief):
    lines = []
    for index, pixels in enumerate(scenes[:6]):
        label = ["=cat", "dog"][index % 2]
        Path("pets", label).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(f"pets/{label}/p{index}.png")
        lines.insert(0, f"p{index}.png;{label}")
    Path("pets.csv").write_text("\n".join(["file;kind", *lines]))
    small = ["--size", 16, "--latent-dim", 3, "--epochs", 3]
    for source, out in (("folders", "first"), ("pets.csv", "second")):
        assert abp("train", "pets", "--condition", source, *small, "--out", out).exit_code == 0
    assert_same_tensors("first", "second")
    assert "Its condition: =cat, dog." in abp("info", "first").stdout
    assert abp("synthesize", "first", "--condition", "dog", "--count", 2).exit_code == 0
    assert "Did you mean 'dog'?" in abp("synthesize", "first", "--condition", "dgo").stderr
    assert abp("infer", "first", "pets/dog").exit_code == 0
    assert set(json.loads(Path("inferred/labels.json").read_text())) == {"p1", "p3", "p5"}


def test_a_run_with_labels_and_particles_resumes_bit_for_bit(scenes, brief, monkeypatch):
    labels = np.array([0, 1, -1] * 8)
    options = {**TINY, "condition": labels, "obs": "masked:p0.5", "particles": 2, "epochs": 4}
    abpkit.train(scenes, out="whole", **options)
    monkeypatch.setattr("abpkit.api.supervisor.REPORT_SECONDS", -1)

    def interrupt(progress):
        if progress.part == "generator" and progress.step == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        abpkit.train(scenes, out="parts", on_progress=interrupt, **options)
    with pytest.raises(abpkit.AbpError, match="began with --condition"):
        abpkit.train(scenes, out="parts", resume=True)
    abpkit.train(scenes, out="parts", resume=True, condition=labels)
    assert_same_tensors("whole", "parts")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"condition": [0, 1]}, "2 values for 9 examples"),
        ({"condition": [[0, 1]] * 8 + [[1]]}, "rows differ in length"),
        ({"condition": [4] * 9}, "1 different labels"),
        ({"condition": [0.5] * 8 + [np.nan]}, "only a label can be inferred"),
        ({"condition": "absent.csv"}, "no such file"),
        ({"condition": "folders"}, "no subfolders"),
        ({"condition": [0, 1, 2] * 3, "model": "table"}, "--model table takes none"),
        ({"condition": [0, 1, 2] * 3, "prior": "var"}, "ties the examples"),
        ({"condition": [0, 1, 2] * 3, "generator": nn.Linear(1, 6)}, r"forward\(z, condition\)"),
    ],
)
def test_a_wrong_condition_gets_a_short_error(options, complaint, rng):
    with pytest.raises(abpkit.AbpError, match=complaint):
        abpkit.train(clusters(9, rng)[0], **{"model": "linear", "latent_dim": 1} | options)


def test_a_trained_model_refuses_a_vector_of_another_length_or_none(rng, brief):
    rows = clusters(9, rng)[0]
    model = abpkit.train(rows, condition=rng.random((9, 2)), epochs=1, **LINEAR).model
    with pytest.raises(abpkit.AbpError, match="3 numbers for each example, and the model takes 2"):
        abpkit.synthesize(model, condition=[1, 2, 3])
    with pytest.raises(abpkit.AbpError, match="takes 2 known numbers"):
        abpkit.infer(model, rows)


WORDS = st.text('abcé ,;"=0', min_size=1).map(lambda text: f"x{text}".strip())


@given(st.lists(WORDS, min_size=2, max_size=6, unique=True), st.randoms())
def test_any_words_in_a_csv_file_reach_their_examples_in_any_order(words, random):
    names = [f"sub/{index}" for index in range(len(words))]
    rows = [(f"{name}.png", word) for name, word in zip(names, words, strict=True)]
    random.shuffle(rows)
    with Path("labels.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("name", "label"), *rows])
    ordered = GivenConditions.of("labels.csv", None, None).in_order(names)
    conditioning = conditioning_of(ordered)
    assert list(conditioning.decoded(encoded(ordered, conditioning))) == words
