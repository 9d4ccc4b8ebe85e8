"""No command destroys what it did not write."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abpkit


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(rng.integers(1, 40, (120, 2)), columns=["a", "b"]).eval("total = a + b")
    frame.mask(rng.random(frame.shape) < 0.1).to_csv("in.csv", index=False)
    return Path("in.csv")


def test_samples_never_replace_the_training_data(table):
    before = table.read_bytes()
    model = abpkit.train(table).model
    with pytest.raises(abpkit.AbpError, match="trained on this file"):
        abpkit.synthesize(model, count=5, out=table)
    assert table.read_bytes() == before


def test_givens_that_break_a_rule_are_refused(table):
    with pytest.raises(abpkit.AbpError, match=r"rule, total = a \+ b"):
        abpkit.synthesize(abpkit.train(table).model, count=5, given={"total": 15, "a": 30})


def test_overwriting_a_run_spares_what_it_did_not_write(table):
    abpkit.train(table, out="run")
    Path("run/recovered/mine.csv").write_text("mine")
    abpkit.train(table, out="run", overwrite=True)
    assert Path("run/recovered/mine.csv").read_text() == "mine"


def test_overwriting_removes_an_earlier_runs_completions_unless_they_were_edited(table):
    abpkit.fill(table, samples=4)
    Path("in-filled-3.csv").write_text("edited")
    with pytest.warns(abpkit.AbpWarning, match="left as found: in-filled-3.csv"):
        abpkit.fill(table, samples=2, overwrite=True)
    assert sorted(x.stem[-1] for x in Path().glob("in-filled-*")) == ["0", "1", "3"]


def test_a_killed_runs_drafts_are_cleared(table):
    drafts = Path(".in-filled.csv.partial")
    drafts.mkdir()
    (drafts / "half.csv").write_text("1,")
    abpkit.fill(table)
    assert not drafts.exists()


def test_a_report_that_cannot_be_written_does_not_lose_the_fill(table):
    def block_the_report(progress):
        Path("page.html/taken").mkdir(parents=True, exist_ok=True)

    with pytest.warns(abpkit.AbpWarning, match="page.html"):
        path = abpkit.fill(table, report="page.html", on_progress=block_the_report)
    assert np.isfinite(pd.read_csv(path)).all(axis=None)
