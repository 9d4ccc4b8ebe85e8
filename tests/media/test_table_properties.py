"""What must hold for any table."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import abpkit
from abpkit_plugins.formats.table import Csv

pytestmark = pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")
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
    table = Csv().read(Path("in.csv"))
    np.testing.assert_array_equal(table.values, np.array([row[1:] for row in rows], float))
    assert table.facts["columns"] == ["x", "y"]
    Csv().write(table, Path("out.csv"))
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes()


@settings(max_examples=500)
@given(st.binary(max_size=30) | st.text('01.,;"\n\r\t-e a()', max_size=30).map(str.encode))
def test_any_bytes_are_a_table_or_are_refused_by_name(raw):
    Path("in.csv").write_bytes(raw)
    try:
        outcome = Csv().read(Path("in.csv")).values
    except abpkit.AbpError as error:
        outcome = str(error)
    assert outcome.startswith("in.csv: ") if isinstance(outcome, str) else outcome.ndim == 2
