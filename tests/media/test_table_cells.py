"""What is a gap in a table, and what type its fill has."""

import datetime as dt
import logging
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abpkit
from abpkit.sklearn import ABPImputer

ROWS = 40
X = np.random.default_rng(0).normal(size=ROWS).round(3)
UNORDERED = {"model": "table", "epochs": 1, "overwrite": True}
DAY = dt.datetime(2020, 1, 1)


def with_gaps(cells):
    return [None if row % 7 == 3 else cell for row, cell in enumerate(cells)]


def as_text(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def test_na_among_codes_is_a_word_unless_it_is_declared(caplog):
    frame = pd.DataFrame({"country": ["NA", "BW", "ZA", "BW"] * 10, "x": with_gaps(X)})
    frame.to_csv("in.csv", index=False)
    with caplog.at_level(logging.INFO, "abpkit"):
        kept = as_text(abpkit.fill("in.csv", **UNORDERED))
    assert "'NA' is read as a word" in caplog.text
    assert kept.country.tolist() == frame.country.tolist()
    assert "" not in set(kept.x)
    filled = as_text(abpkit.fill("in.csv", missing="NA", **UNORDERED))
    assert set(filled.country) == {"BW", "ZA"}


def test_markers_may_be_words_and_may_be_several(abp):
    cells = [*X[:-3], "lost", -999, -7]
    pd.DataFrame({"x": X, "y": cells}).to_csv("in.csv", index=False)
    assert abp("fill", "in.csv", "--missing=lost", "--missing=-999", "--missing=-7").exit_code == 0
    np.testing.assert_allclose(pd.read_csv("in-filled.csv").y, X, atol=0.2)


def test_a_likely_marker_is_named_with_its_option():
    frame = pd.DataFrame({"x": with_gaps(X), "co": np.where(X > 0.8, -200, 5 + X)})
    with pytest.warns(abpkit.AbpWarning, match="'co'.*--missing -200"):
        abpkit.fill(frame, epochs=1)


TYPED = {
    pa.int8(): st.integers(-128, 127),
    pa.int64(): st.integers(-(2**40), 2**40),
    pa.float32(): st.floats(-1e6, 1e6, width=32),
    pa.float64(): st.floats(-1e12, 1e12),
    pa.bool_(): st.booleans(),
    pa.string(): st.sampled_from(["NA", "=1+1", "é", "None"]),
    pa.binary(): st.sampled_from([b"no", b"\xff\x00"]),
    pa.decimal128(9, 2): st.integers(-999, 99999).map(lambda cents: Decimal(cents) / 100),
    pa.date32(): st.dates(dt.date(1, 1, 2), dt.date(9999, 12, 31)),
    pa.time64("us"): st.times(),
    pa.duration("s"): st.integers(0, 10**6).map(lambda seconds: dt.timedelta(seconds=seconds)),
    pa.timestamp("us"): st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(9999, 1, 1)),
    pa.timestamp("ms", "Asia/Tokyo"): st.integers(0, 2**40),
}


def columns_of(cells):
    """A few distinct values, over and over, with gaps in some rows."""
    values = st.lists(cells, min_size=2, max_size=8, unique=True)
    gaps = st.sets(st.integers(8, ROWS - 1), min_size=1, max_size=10)
    return st.builds(
        lambda values, gaps: [None if n in gaps else values[n % len(values)] for n in range(ROWS)],
        values,
        gaps,
    )


@pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")
@pytest.mark.parametrize("kind", TYPED, ids=str)
@settings(max_examples=5)
@given(st.data(), st.sampled_from(["none", "zstd"]), st.sampled_from([7, 1000]))
def test_any_parquet_file_keeps_its_cells_and_its_schema(kind, data, compression, group_size):
    cells = pa.array(data.draw(columns_of(TYPED[kind])), kind)
    table = pa.table({"x": X, "cells": cells}, metadata={"source": "made up"})
    pq.write_table(table, "in.parquet", compression=compression, row_group_size=group_size)
    before = pq.read_table("in.parquet")
    after = pq.read_table(abpkit.fill("in.parquet", **UNORDERED))
    assert after.schema.equals(before.schema, check_metadata=True)
    assert after["cells"].null_count == 0
    assert after.filter(cells.is_valid()).equals(before.filter(cells.is_valid()))


def test_a_far_date_in_the_old_type_of_parquet_stays():
    dates = [dt.datetime(9999, 12, 31), *(DAY + dt.timedelta(day) for day in range(1, ROWS))]
    table = pa.table({"x": with_gaps(X), "until": dates})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    after = pq.read_table(abpkit.fill("in.parquet", **UNORDERED), coerce_int96_timestamp_unit="us")
    assert after["until"].to_pylist() == dates


def test_times_with_offsets_are_filled_and_spelled_alike():
    start = pd.date_range("2023-10-28", periods=ROWS, freq="h", tz="Europe/Berlin")
    end = start + pd.Timedelta(minutes=30)
    pd.DataFrame({"start": start, "end": with_gaps(end)}).to_csv("in.csv", index=False)
    filled = as_text(abpkit.fill("in.csv", **UNORDERED)).end
    assert filled.str.fullmatch(r"2023-10-2\d \d\d:\d\d:00\+0[12]:00").all()
    assert abs(pd.to_datetime(filled, utc=True) - end).max() < pd.Timedelta(hours=1)


IN_A_SHEET = [
    st.floats(-1e9, 1e9),
    st.integers(-1000, 1000),
    st.booleans(),
    st.sampled_from(["<a>", "b & c", "é"]),
    st.integers(0, 10**4).map(lambda hours: DAY + dt.timedelta(hours=hours)),
    st.integers(0, 23).map(dt.time),
]


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def cells_of(path):
    return [cell for row in openpyxl.load_workbook(path).active.iter_rows() for cell in row]


@pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")
@settings(max_examples=20)
@given(st.sampled_from(IN_A_SHEET).flatmap(columns_of), st.integers(1, 3), st.integers(1, 28))
def test_in_any_workbook_only_the_filled_cells_change(cells, top, left):
    book = openpyxl.Workbook()
    for row, line in enumerate([("x", "cells"), *zip(X.tolist(), cells, strict=True)], top):
        for column, value in enumerate(line, left):
            book.active.cell(row, column, value)
    book.create_sheet("notes").cell(5000, 50).number_format = "0.0"
    book.save("in.xlsx")
    with zipfile.ZipFile("in.xlsx", "a") as archive:
        archive.writestr("customXml/item1.xml", "<kept/>")
    result = abpkit.fill("in.xlsx", **UNORDERED)
    before = parts_of("in.xlsx")
    after = parts_of(result)
    assert [name for name in before if after[name] != before[name]] == ["xl/worksheets/sheet1.xml"]
    kinds = set()
    for old, new in zip(cells_of("in.xlsx"), cells_of(result), strict=True):
        assert old.value is None or new.value == old.value
        if new.column == left + 1 and new.row > top:
            kinds.add(float if type(new.value) is int else type(new.value))
    assert len(kinds) == 1


def test_a_merged_cell_stands_for_all_that_it_covers():
    book = openpyxl.Workbook()
    book.active.append(["group", "mass"])
    for row, noise in enumerate(with_gaps(X)):
        mass = None if noise is None else 50 * (row // 20) + noise
        book.active.append([{0: "control", 20: "fed"}.get(row), mass])
    book.active.merge_cells("A2:A21")
    book.active.merge_cells("A22:A41")
    book.save("in.xlsx")
    sheet = openpyxl.load_workbook(abpkit.fill("in.xlsx", **UNORDERED)).active
    assert sheet.merged_cells == book.active.merged_cells
    masses = [cell.value for cell in sheet["B"][1:]]
    np.testing.assert_allclose(masses, 50 * (np.arange(ROWS) // 20), atol=5)


def test_a_formula_keeps_its_stored_value():
    pd.DataFrame({"x": X, "y": with_gaps(X)}).to_excel("plain.xlsx", index=False)
    formula = b"<f>0.1+0.2</f><v>0.30000000000000004</v>"
    with zipfile.ZipFile("in.xlsx", "w") as archive:
        for name, part in parts_of("plain.xlsx").items():
            archive.writestr(name, part.replace(b"<v>0.126</v>", formula))
    with pytest.warns(abpkit.AbpWarning, match="formulas keep their last values"):
        result = abpkit.fill("in.xlsx", **UNORDERED)
    assert parts_of(result)["xl/worksheets/sheet1.xml"].count(formula) == 2


def test_small_files_that_stand_for_huge_ones_are_refused():
    Path("in.csv").write_text(f"a,b\n1,{'x' * 200_000}\n")
    with pytest.raises(abpkit.AbpError, match=r"in\.csv: .*131,072 characters"):
        abpkit.fill("in.csv")
    words = pa.DictionaryArray.from_arrays(pa.array([0] * 4000), pa.array(["x" * 2**20]))
    table = pa.table({"words": words})
    pq.write_table(table, "in.parquet", store_schema=False, dictionary_pagesize_limit=2**22)
    with pytest.raises(abpkit.AbpError, match=r"in\.parquet: .*512 MiB of text"):
        abpkit.fill("in.parquet")


def test_the_imputer_leaves_no_gap():
    frame = pd.DataFrame({"x": X, "empty": np.nan, "year": np.arange(1980.0, 2020)})
    with pytest.warns(abpkit.AbpWarning, match="'empty' has no values"):
        imputer = ABPImputer(epochs=1, random_state=0).fit(frame)
    assert np.isfinite(imputer.transform(frame.assign(year=np.nan))).all()
    with pytest.raises(ValueError, match="infinity"):
        imputer.transform(frame.assign(x=np.inf))


def test_an_imputer_that_samples_draws_afresh_and_repeats_with_its_seed():
    frame = pd.DataFrame({"x": X, "y": with_gaps(X[::-1])})
    one, twin = (ABPImputer(sample_posterior=True, random_state=0).fit(frame) for _ in range(2))
    first = one.transform(frame)
    assert (one.transform(frame) != first).any()
    np.testing.assert_array_equal(twin.transform(frame), first)


def test_a_polars_frame_comes_back_as_one():
    frame = pl.DataFrame({"x": X, "n": with_gaps(range(0, 80, 2)), "w": with_gaps("ab" * 20)})
    for filled in (abpkit.fill(frame, epochs=1), ABPImputer(epochs=1).fit_transform(frame)):
        assert filled.schema == frame.schema
        assert filled.null_count().row(0) == (0, 0, 0)
        assert filled.filter(frame["n"].is_not_null()).equals(frame.drop_nulls())
