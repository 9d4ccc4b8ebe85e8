"""Tables of numbers, words and dates."""

import pickle
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
import torch
from pyarrow import parquet
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import abpkit
from abpkit.columns.column_types import describe_column
from abpkit.core.mixture.inference import IncompleteRows, condition_on_observed
from abpkit.core.mixture.model import GaussianMixture
from abpkit.kinds import kind_named
from abpkit.kinds.tables.example import parcels
from abpkit.sklearn import ABPImputer

TRUTH, TABLE = (parcels(200, np.random.default_rng(0), gaps) for gaps in (0, 0.1))


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.tables.ensemble.MAX_ENSEMBLE", 4)
    monkeypatch.setitem(kind_named("table").network_defaults, "epochs", 3)
    for name, value in {"inference_steps": 1, "averaged_steps": 1}.items():
        monkeypatch.setitem(kind_named("table").defaults["fast"], name, value)


@pytest.fixture(scope="module")
def model():
    return abpkit.train(TABLE, epochs=20).model


def assert_sensible(filled):
    gaps = TABLE.isna()
    assert not filled.isna().any().any()
    assert (filled["size"] == TRUTH["size"])[gaps["size"]].mean() > 0.85
    assert (filled.price - TRUTH.price)[gaps.price].abs().median() < 0.6
    assert filled.stars.isin(range(1, 6)).all()
    assert (filled["items"] % 1 == 0).all()
    days = (pandas.to_datetime(filled.arrived) - pandas.to_datetime(filled.sent)).dt.days
    assert days[gaps.arrived ^ gaps.sent].between(-1, 7).all()


def test_a_rows_posterior_is_the_gaussian_conditional():
    roots, means, seen = (
        torch.randn(2, 5, 5),
        torch.randn(2, 5),
        torch.tensor([[1, 0, 1, 0, 1]]) > 0,
    )
    covariances, row, (on, off) = (
        roots @ roots.mT + torch.eye(5),
        torch.randn(1, 5),
        (seen[0], ~seen[0]),
    )
    found = condition_on_observed(
        GaussianMixture(weights := torch.tensor([0.3, 0.7]), means, covariances),
        IncompleteRows.of(row, seen),
    )
    known, across = covariances[:, on][:, :, on], covariances[:, off][:, :, on]
    moved = (across @ known.inverse() @ (row[:, on] - means[:, on])[..., None])[..., 0]
    assert_close(found.means[:, 0, off], means[:, off] + moved)
    assert_close(
        found.covariances[0][:, :, 0].permute(2, 0, 1),
        covariances[:, off][:, :, off] - across @ known.inverse() @ across.mT,
    )
    evidence = MultivariateNormal(means[:, on], known).log_prob(row[0, on]) + weights.log()
    assert_close(found.responsibilities[:, 0], evidence.softmax(0))


def test_types_are_inferred(rng):
    positive = np.exp(rng.normal(size=200))
    more = TABLE.assign(
        gain=positive * (positive > 1), day=20240100 + rng.integers(1, 29, 200), notes="fine"
    )
    kinds = [describe_column(name, cells, None).kind for name, cells in more.items()]
    assert " ".join(kinds[:6]) == "identifier ordered yes/no skewed real count"
    assert " ".join(kinds[6:]) == "date date ordered heaped date text"


def test_a_frame_keeps_its_index_and_dtypes():
    kinds = {"items": "Int64", "service": "category", "size": "string", "weight": "float32"}
    frame = (
        TABLE.astype(kinds).set_index("parcel").assign(sent=lambda x: pandas.to_datetime(x.sent))
    )
    filled = abpkit.fill(frame)
    pandas.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    assert_sensible(filled.reset_index())


def test_the_same_table_spelled_otherwise_gets_the_same_fills():
    TABLE.to_csv("plain.csv", index=False)
    days = {
        name: pandas.to_datetime(TABLE[name]).dt.strftime("%d.%m.%Y")
        for name in ("sent", "arrived")
    }
    other = TABLE.assign(service=TABLE.service.str.upper(), **days)
    Path("other.csv").write_text("Parcels\n\n" + other.to_csv(sep=";", decimal=",", index=False))
    plain = pandas.read_csv(abpkit.fill("plain.csv"))
    other = pandas.read_csv(abpkit.fill("other.csv"), sep=";", decimal=",", skiprows=2)
    assert_sensible(plain)
    assert other.service.equals(plain.service.str.upper())
    assert other.price.equals(plain.price)
    assert other.sent.tolist() == [".".join(day.split("-")[::-1]) for day in plain.sent]


def test_fills_are_spelled_as_their_neighbours_are(abp):
    spelled = TABLE.assign(
        price=TABLE.price.map("${:.2f}".format, na_action="ignore"),
        sent=TABLE.sent.str.replace("-", ""),
    )
    spelled.to_csv("in.csv", index=False)
    assert "yes/no" in abp("train", "in.csv", "--model", "vector", "--obs", "masked:nan").stderr
    filled = pandas.read_csv("ckpt/recovered/in.csv", dtype=str)
    assert filled.price.str.fullmatch(r"\$\d+\.\d\d").all()
    assert pandas.to_datetime(filled.sent, format="%Y%m%d").notna().all()


def test_a_likely_marker_is_named_and_can_be_made_a_gap():
    marked = TABLE.fillna({"price": -999})
    with pytest.warns(abpkit.AbpWarning, match="--missing -999"):
        assert abpkit.fill(marked).price.min() == -999
    marked.to_csv("in.csv", index=False)
    assert_sensible(pandas.read_csv(abpkit.fill("in.csv", missing=-999, overwrite=True)))


def test_a_workbook_keeps_all_else_and_its_text_stays_text():
    frame = TABLE.assign(
        sent=pandas.to_datetime(TABLE.sent), service=TABLE.service.replace("standard", "plain")
    )
    with pandas.ExcelWriter("in.xlsx") as writer:
        frame.to_excel(writer, sheet_name="Post", index=False, startrow=2)
        writer.book["Post"]["A1"], writer.book.create_sheet("Sum")["A1"] = "Title", "=1+1"
        for cell in writer.book["Post"]["C"]:
            if cell.value == "plain":
                cell.value, cell.data_type = "=plain", "s"
    book = openpyxl.load_workbook(path := abpkit.fill("in.xlsx"))
    assert (book["Post"]["A1"].value, book["Sum"]["A1"].value) == ("Title", "=1+1")
    assert {cell.data_type for cell in book["Post"]["C"][2:]} == {"s"}
    assert all(isinstance(cell.value, datetime) for cell in book["Post"]["G"][3:])
    assert_sensible(pandas.read_excel(path, "Post", header=2))


def test_parquet_keeps_its_schema():
    frame = TABLE.astype({"items": "Int16", "service": "category"}).set_index("parcel")
    frame = frame.assign(sent=pandas.to_datetime(frame.sent).dt.date, key=2**60 + np.arange(200))
    frame.to_parquet("in.parquet")
    filled = pandas.read_parquet(path := abpkit.fill("in.parquet"))
    assert parquet.read_schema(path).equals(parquet.read_schema("in.parquet"), check_metadata=True)
    assert filled.key.equals(frame.key)
    assert_sensible(filled.reset_index())


def test_one_new_row_is_matched_by_name_and_may_hold_a_new_word(model):
    row = pandas.DataFrame(
        {"price": [np.nan], "service": ["pigeon"], "weight": [7.4], "size": [np.nan]}
    )
    with pytest.warns(abpkit.AbpWarning) as said:
        filled = abpkit.infer(model, row).recovered.iloc[0]
    assert "'pigeon' is new" in str([x.message for x in said])
    assert (filled.service, filled["size"]) == ("pigeon", "large")
    assert 9.5 < filled.price < 17


def test_factor_analysis_matches_columns_by_name_too():
    numbers = TABLE[["weight", "price", "stars"]]
    model = abpkit.train(numbers, model="linear", latent_dim=2, epochs=5).model
    first, second = (
        abpkit.infer(model, x[:20]).recovered for x in (numbers, numbers.iloc[:, [1, 2, 0]])
    )
    np.testing.assert_array_equal(first[:, [1, 2, 0]], second)


def test_new_rows_are_valid_and_can_hold_given_values(model, abp):
    model.save("run")
    abp("synthesize", "run", "--count", 200, "--given", "service=express", "--given", "size=small")
    rows = pandas.read_csv("samples.csv")
    assert list(rows) == list(TABLE)
    assert set(rows.service + rows["size"]) == {"expresssmall"}
    assert rows.price.median() == pytest.approx(3 + 1 + 6, abs=1)
    assert rows.stars.isin(range(1, 6)).all()


def test_multiple_imputations_spread_as_the_errors_do(model):
    result, gaps = abpkit.infer(model, TABLE, samples=12), TABLE.price.isna()
    errors = (result.recovered.price - TRUTH.price).abs()[gaps]
    assert (errors < 2 * result.spread.price[gaps]).mean() > 0.8
    assert result.spread.price[gaps].median() < 0.5 * TRUTH.price.std()
    assert all(x.mask(TABLE.isna()).equals(TABLE) for x in result.completions)


def test_a_long_table_is_learned_from_some_rows_and_filled_in_all(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.tables.method.LEARNED_ROWS", 150)
    monkeypatch.setattr("abpkit.kinds.tables.method.ROWS_AT_ONCE", 90)
    assert_sensible(abpkit.fill(TABLE))


def test_a_table_too_wide_for_the_mixtures_is_left_to_the_generator(monkeypatch):
    for module in ("tables", "tables.network"):
        monkeypatch.setattr(f"abpkit.kinds.{module}.MOST_FEATURES", 2)
    run = abpkit.train(TABLE, epochs=150, rules=False)
    assert run.evaluation.generator_mae < 0.8 * run.model._run.calibration.peer_errors[0]


def test_the_imputer_passes_scikit_learns_checks():
    results = check_estimator(ABPImputer(epochs=1, latent_dim=1, random_state=0), on_skip=None)
    assert "failed" not in {result["status"] for result in results}


def test_the_imputer_works_in_a_pipeline_and_survives_pickle():
    inputs = TABLE[["weight", "items", "stars"]]
    pipeline = make_pipeline(ABPImputer(random_state=0).set_output(transform="pandas"), Ridge())
    assert cross_val_score(pipeline, inputs, TRUTH.weight, cv=2).min() > 0.85
    imputer = ABPImputer(random_state=0).fit(TABLE)
    assert_sensible(pickle.loads(pickle.dumps(imputer)).transform(TABLE))
