"""What must hold for any input. The examples are drawn from a fixed seed."""

import csv
import io
import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import abpkit
from abpkit import checkpoint
from abpkit.checkpoint import header
from abpkit.media.tables.files import read_table
from abpkit.model.registry import Registry
from abpkit.recipes.settings import parse_size
from test_models import tiny

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pytestmark = pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")
REGISTRY = Registry()

names = st.sampled_from([name for kind in REGISTRY.entries.values() for name in kind])
pieces = st.sampled_from([*":+=pmk.09-e²٣~/ ", "file=", "matrix=", "nan", "inf", "9" * 5000])
arguments = st.lists(pieces, max_size=4).map("".join)


@settings(max_examples=600)
@given(
    st.lists(st.tuples(names, arguments).map(":".join) | names | st.text(max_size=5), max_size=3)
)
@example(["mixture:" + "9" * 5000])
@example(["masked:file=~p9k"])
def test_any_spec_is_understood_or_refused_by_name(parts):
    spec = "+".join(parts)
    for option, build in (("--obs", REGISTRY.observation), ("--prior", REGISTRY.prior)):
        try:
            outcome = build(spec)
        except abpkit.AbpError as error:
            outcome = str(error)
        assert isinstance(outcome, torch.nn.Module) or outcome.startswith(option)


@given(st.integers(1, 999), st.integers(2, 256), st.booleans())
def test_a_spec_means_what_it_says_in_either_order(thousandths, levels, swapped):
    parts = [f"masked:p{thousandths / 1000}", f"categorical:{levels}"]
    observation = REGISTRY.observation("+".join(parts[::-1] if swapped else parts))
    assert (observation.sensor.share, observation.likelihood.logits) == (thousandths / 1000, levels)


@given(st.integers(1, 10**8), st.integers(1, 10**8))
def test_a_size_is_width_by_height(width, height):
    assert parse_size(f"{width}x{height}") == parse_size((width, height)) == (height, width)


numbers = st.integers(-(10**7), 10**7).map(lambda hundredths: hundredths / 100)
words = st.text('abé ,;"\n', min_size=1, max_size=6).map("w{}".format)


@settings(max_examples=200)
@given(
    st.lists(st.tuples(words, numbers, numbers | st.none()), min_size=3, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "NA", "n/a", "NULL", "#N/A"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "A title"]),
)
def test_a_table_in_any_dialect_reads_right_and_writes_back_byte_for_byte(
    rows, marks, encoding, newline, blank, quoting, title
):
    assume(any(row[2] is not None for row in rows))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=newline, quoting=quoting)
    writer.writerows([[title], []] * bool(title) + [["name", "x", "y"]])
    for word, *values in rows:
        cells = [blank if v is None else f"{v:.2f}".replace(".", marks[1]) for v in values]
        writer.writerow([word, *cells])
    Path("in.csv").write_bytes(text.getvalue().encode(encoding))
    table = read_table(Path("in.csv"))
    np.testing.assert_array_equal(table.numbers(), np.array([row[1:] for row in rows], float))
    assert table.header == ["x", "y"]
    table.write(table.numbers(), np.zeros((len(rows), 2), bool), Path("out.csv"))
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes()


@settings(max_examples=500)
@given(st.binary(max_size=30) | st.text('01.,;"\n\r\t-e a()', max_size=30).map(str.encode))
def test_any_bytes_are_a_table_or_are_refused_by_name(raw):
    Path("in.csv").write_bytes(raw)
    try:
        outcome = read_table(Path("in.csv")).numbers()
    except abpkit.AbpError as error:
        outcome = str(error)
    assert outcome.startswith("in.csv: ") if isinstance(outcome, str) else outcome.ndim == 2


@settings(max_examples=12)
@given(
    st.sampled_from(["object", "texture", "sound", "dynamic", "linear", "vector"]),
    st.sampled_from(["full", "masked:p0.4", "projected:k7"]),
    st.integers(1, 12),
    st.integers(0, 2**63 - 1),
    st.text(max_size=8),
    st.sampled_from([1, header.LONGEST_NAMES]),
)
def test_a_checkpoint_reads_back_as_it_was_written(monkeypatch, kind, obs, d, seed, name, longest):
    monkeypatch.setattr(header, "LONGEST_NAMES", longest)
    data, options = tiny(kind)
    options |= {"model": kind, "obs": obs, "latent_dim": d, "seed": seed, "sampler": "joint"}
    model, moments = abpkit.train(data, epochs=1, **options).model, {"0.step": torch.ones(())}
    model.record.names[0] = name
    checkpoint.save(model, moments, Path("saved"))
    again, restored = checkpoint.load(Path("saved"))
    assert (again.settings, again.record, restored) == (model.settings, model.record, moments)
    torch.testing.assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)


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
