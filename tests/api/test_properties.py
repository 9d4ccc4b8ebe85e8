"""What must hold for any input. The examples are drawn from a fixed seed."""

import json
from contextlib import suppress

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import abpkit
from abpkit.learning.course import MAIN
from abpkit.methods.settings import parse_size
from abpkit.model import checkpoint
from helpers import tiny

pytestmark = pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")


@given(st.integers(1, 10**8), st.integers(1, 10**8))
def test_a_size_is_width_by_height(width, height):
    assert parse_size(f"{width}x{height}") == parse_size((width, height)) == (height, width)


@settings(max_examples=12)
@given(
    st.sampled_from(["object", "texture", "sound", "dynamic", "linear", "vector"]),
    st.sampled_from(["full", "masked:p0.4", "projected:k7"]),
    st.integers(1, 12),
    st.integers(0, 2**63 - 1),
    st.text(max_size=8),
    st.sampled_from([1, checkpoint.LONGEST_NAMES]),
)
@pytest.mark.usefixtures("brief")
def test_a_checkpoint_reads_back_as_it_was_written(monkeypatch, kind, obs, d, seed, name, longest):
    monkeypatch.setattr(checkpoint, "LONGEST_NAMES", longest)
    data, options = tiny(kind)
    options |= {"model": kind, "obs": obs, "latent_dim": d, "seed": seed, "sampler": "joint"}
    model = abpkit.train(data, epochs=1, **options).model
    model._run.record.names[0] = name
    loaded = abpkit.load(model.save("saved.safetensors"))
    run, again = model._run, loaded._run
    for part in ("settings", "record", "calibration"):
        assert getattr(again, part) == getattr(run, part)
    assert again.course.states == run.course.states
    torch.testing.assert_close(loaded._run.tensors(), model._run.tensors(), atol=0, rtol=0)
    torch.testing.assert_close(again.course.carried[MAIN], run.course.carried[MAIN], atol=0, rtol=0)


ODD = [None, "", "x", "linear", -1, 0, 1.5, 10**12, float("nan"), [], [0], [3, 10**6], {}, {"a": 1}]


@settings(max_examples=300)
@given(st.data())
def test_odd_metadata_is_refused_by_name_or_harmless(run, data):
    with safe_open(run / "model.safetensors", "pt") as opened:
        metadata = opened.metadata()
    part = data.draw(st.sampled_from(["settings", "record"]))
    fields = json.loads(metadata[part])
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(st.sampled_from(ODD))
    save_file(load_file(run / "model.safetensors"), "odd", metadata | {part: json.dumps(fields)})
    try:
        model = abpkit.load("odd")
    except abpkit.AbpError as error:
        assert str(error).startswith("odd: ")
        return
    assert abpkit.synthesize(model, count=1).values.shape == (1, 16, 16, 3)
    assert abpkit.info("odd")["examples"] == 24
    with suppress(abpkit.AbpError):
        abpkit.evaluate("odd")
