"""Tables as people save them."""

from pathlib import Path

import numpy as np
import pytest

import abpkit
from abpkit_plugins.formats._text_table import open_text
from abpkit_plugins.formats.table import Csv

TABLE = """name,höhe,zip,mass,k
"Lee, A",1.50,007,NA,4
Bo,,012,3e1,4

Cy,2.5,100,10,
Di,-1,200,20,4
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        ("Survey of 2020\n\n" + TABLE, "cp1252"),
        (TABLE.replace(",", "\t"), "utf-16"),
        (TABLE.replace(",", ";").replace(".", ","), "utf-8"),
    ],
)
def test_a_filled_table_differs_only_in_its_gaps(text, encoding):
    Path("in.csv").write_bytes(text.encode(encoding))
    table = Csv().read(Path("in.csv"))
    assert table.facts["columns"] == ["höhe", "mass", "k"]
    expected = [[1.5, np.nan, 4], [np.nan, 30, 4], [2.5, 10, np.nan], [-1, 20, 4]]
    np.testing.assert_array_equal(table.values, expected)

    abpkit.train("in.csv", model="linear", obs="masked:nan", latent_dim=1, epochs=5, out="run")
    after, before = (open_text(Path(name), Csv()) for name in ("run/recovered/in.csv", "in.csv"))
    assert after.dialect == before.dialect
    pairs = zip(*(next(x.lines(range(len(x.records)))) for x in (after, before)), strict=True)
    changed = [old for line in pairs for new, old in zip(*line, strict=True) if new != old]
    assert changed == ["NA", "", ""]
    filled = Csv().read(Path("run/recovered/in.csv"))
    assert np.isfinite(filled.values).all()
    assert filled.values[2, 2] == 4


def test_units_totals_and_digit_groups_are_understood():
    Path("in.csv").write_text(
        "who;pay;age\n;EUR;years\nA;1.200,5;3\nB;2 000;#DIV/0!\nTotal;3.200,5;3"
    )
    np.testing.assert_array_equal(Csv().read(Path("in.csv")).values, [[1200.5, 3], [2000, np.nan]])
    Path("in.csv").write_text('pay,age\n"1,200",3\n900,4\n')
    with pytest.warns(abpkit.AbpWarning, match="'1,200' is read as 1200"):
        assert Csv().read(Path("in.csv")).values[0, 0] == 1200


def test_gaps_are_never_taken_for_values():
    Path("in.csv").write_text(TABLE, "utf-8")
    with pytest.raises(abpkit.AbpError, match=r"in\.csv: it has missing values.*masked:nan"):
        abpkit.train("in.csv", model="linear")


def test_rules_groups_of_columns_and_accountants_minus_signs_are_understood():
    Path("in.csv").write_text("who,money,\n,in,out\nA,(1.5),2\nB,3,4.5-\n")
    table = Csv().read(Path("in.csv"))
    assert (table.facts["columns"], table.values.tolist()) == (
        ["in", "out"],
        [[-1.5, 2], [3, -4.5]],
    )
    Path("in.csv").write_text("a,b\n-,-\n1,2\n3,-\n")
    np.testing.assert_array_equal(Csv().read(Path("in.csv")).values, [[1, 2], [3, np.nan]])


def test_text_stays_text_in_a_spreadsheet():
    Path("in.csv").write_text('note,=x,"id"\n=1+1,-1,"007"\n@a,,"8"\n-5%,+2,"9"\n')
    abpkit.train("in.csv", model="linear", obs="masked:nan", latent_dim=1, epochs=1, out="run")
    lines = Path("run/recovered/in.csv").read_text().splitlines()
    assert [lines[0], lines[1], lines[3]] == ['note,\'=x,"id"', '\'=1+1,-1,"007"', '-5%,+2,"9"']
    assert lines[2].startswith("'@a,")


def test_a_column_may_have_a_decimal_mark_of_its_own():
    Path("in.csv").write_text("a;b;c\n1,5;2.25;3.5\n2,75;1.5;4.25\n")
    assert Csv().read(Path("in.csv")).values.tolist() == [[1.5, 2.25, 3.5], [2.75, 1.5, 4.25]]
