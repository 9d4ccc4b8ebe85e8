"""Tables as their publishers lay them out: each is read by its evidence."""

import datetime
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abpkit
from abpkit_plugins.formats import _layout, _text_table

TIMES = pd.date_range("2031-03-30", periods=120, freq="h")
TRUTH = (12 + 4 * np.sin(np.arange(120) / 5)).round(2)
OTHER = (60 + 9 * np.cos(np.arange(120) / 7)).round(1)
GAPS = np.isin(np.arange(120), [9, 30, 31, 32, 77, 78])

CLOCKS = {
    "ISO": {"time": "%Y-%m-%dT%H:%M"},
    "day first": {"Date": "%d.%m.%Y", "Time": "%H:%M"},
    "month first": {"when": "%m/%d/%Y", "at": "%H:%M:%S"},
    "year first": {"day": "%y/%m/%d", "clock": "%H:%M"},
    "digits": {"stamp": "%Y%m%d%H%M"},
    "parts": {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "parts backwards": {"hour": "%H", "day": "%d", "month": "%b", "year": "%y"},
    "day of the year": {"Year": "%Y", "DoY": "%j", "Hour": "%H"},
}
PREAMBLES = [
    [],
    ["Invented station 7", ""],
    ["# site: 51.2, 4.4", "# fetched 2031-07-02 09:00", "#"],
    ["Name;Brook", "Height;12.5", "Sensors;2", ""],
]
LAYOUTS = st.fixed_dictionaries(
    {
        "clock": st.sampled_from(sorted(CLOCKS)),
        "separator": st.sampled_from([",", ";", "\t", "|", " "]),
        "preamble": st.sampled_from(PREAMBLES),
        "has_units": st.booleans(),
        "footer": st.sampled_from([[], ["", "Provisional data. Use with care."], ["*END*"]]),
        "marker": st.sampled_from(["NA", "-9999", "---", "MM", "-999.9"]),
        "has_commas": st.booleans(),
        "is_newest_first": st.booleans(),
        "newline": st.sampled_from(["\n", "\r\n"]),
    }
)


def lines_in(layout, values):
    """The log's lines. A value that is NaN is written as the layout's marker."""
    separator = layout["separator"]
    mark = "," if layout["has_commas"] and separator == ";" else "."
    clock = CLOCKS[layout["clock"]]
    rows = [
        [
            *map(time.strftime, clock.values()),
            f"{value:.2f}".replace("nan", layout["marker"]),
            other,
        ]
        for time, value, other in zip(TIMES, values, map(str, OTHER), strict=True)
    ]
    rows = [[*row[:-2], *(cell.replace(".", mark) for cell in row[-2:])] for row in rows]
    header = [[*clock, "water", "humidity"]]
    header += [[*["(UTC)"] * len(clock), "degC", "%"]] * layout["has_units"]
    table = header + (rows[::-1] if layout["is_newest_first"] else rows)
    if separator == " ":
        widths = [max(9, *map(len, cells)) for cells in zip(*table, strict=True)]
        table = [list(map(str.rjust, row, widths)) for row in table]
    return layout["preamble"] + [separator.join(row) for row in table] + layout["footer"]


def written(lines, newline="\n", name="in.txt"):
    Path(name).write_bytes((newline.join(lines) + newline).encode())
    return name


@pytest.fixture(scope="module")
def fills():
    frame = pd.DataFrame({"time": TIMES, "water": np.where(GAPS, np.nan, TRUTH), "humidity": OTHER})
    return abpkit.fill(frame).water.to_numpy()


@settings(max_examples=40)
@given(LAYOUTS)
def test_every_layout_gets_the_same_fills_and_keeps_all_else(fills, layout):
    assert np.abs(fills - TRUTH).max() < 0.1
    written(lines_in(layout, np.where(GAPS, np.nan, TRUTH)), layout["newline"])
    text = abpkit.fill("in.txt", overwrite=True).read_bytes().decode()
    after, meant = text.split(layout["newline"])[:-1], lines_in(layout, fills)
    assert [len(line) for line in after] == [len(line) for line in meant]
    differing = [pair for pair in zip(after, meant, strict=True) if pair[0] != pair[1]]
    # Newest first, other values are withheld, so a fill may differ in its last digit.
    assert len(differing) <= GAPS.sum() * layout["is_newest_first"]
    for pair in differing:
        ours, theirs = (float(re.findall(r"\d+[.,]\d\d\b", x)[-1].replace(",", ".")) for x in pair)
        assert ours == pytest.approx(theirs, abs=0.03)


@settings(max_examples=25)
@given(LAYOUTS)
def test_a_saved_plan_reads_the_file_in_the_same_way(layout):
    written(lines_in(layout, np.where(GAPS, np.nan, TRUTH)))
    found = abpkit.inspect("in.txt", save="plan.toml", overwrite=True)
    assert found["header_line"] == len(layout["preamble"]) + 1
    assert found["first_data_line"] == found["header_line"] + 1 + layout["has_units"]
    assert (found["separator"], found["step"]) == (layout["separator"], "1 hour")
    assert [column["gaps"] for column in found["columns"][-2:]] == [GAPS.sum(), 0]
    assert abpkit.inspect("in.txt", config="plan.toml") == found


def plain_log(times, name="time"):
    return pd.DataFrame({name: times, "water": np.where(GAPS, np.nan, TRUTH)})


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        (pd.period_range("1990", periods=120, freq="Q").astype(str), "3 months"),
        (pd.period_range("1990", periods=120, freq="M").strftime("%Y/%m"), "1 month"),
        (pd.period_range("1990", periods=120, freq="M").strftime("%b %Y"), "1 month"),
        (pd.date_range("1990", periods=120, freq="7D").strftime("%G-W%V"), "7 days"),
        (TIMES.strftime("%Y-%m-%d %H:%M:%S EST"), "1 hour"),
        (TIMES.strftime("%a, %d %b %Y %I:%M %p"), "1 hour"),
        (TIMES.strftime("%d.%m.%Y %H:%M - %d.%m.%Y %H:59"), "1 hour"),
        (TIMES.strftime("%d/%m/%Y %H:%M").str.removesuffix(" 00:00"), "1 hour"),
        ([f"{t - pd.Timedelta('1h'):%Y-%m-%d} {t.hour or 24:02}:00" for t in TIMES], "1 hour"),
        ((TIMES - TIMES[0]).astype(str), "3.6e+03"),
        (TIMES.as_unit("s").astype("int64"), "1 hour"),
        (TIMES[0] + pd.to_timedelta(np.arange(120) // 6, "min"), "10 seconds"),
        (np.arange(120) / 4, "0.25"),
    ],
)
def test_a_time_is_found_by_its_cells_whatever_its_name(cells, step):
    plain_log(cells, "a").to_csv("in.csv", index=False)
    found = abpkit.inspect("in.csv")
    assert (found["model"], found["time"], found["step"]) == ("timeseries", ["a"], step)
    assert found["absent_rows"] == 0


def test_a_file_without_names_has_its_time_in_its_first_numbers():
    written([f"{t:%Y %m %d %H} {x:7.2f}" for t, x in zip(TIMES, TRUTH, strict=True)])
    found = abpkit.inspect("in.txt")
    assert (found["header_line"], found["time_formats"]) == (None, ["%Y", "%m", "%d", "%H"])


@pytest.mark.parametrize(
    "index",
    [
        TIMES,
        pd.IntervalIndex.from_arrays(TIMES, TIMES + pd.Timedelta("1h")),
        pd.MultiIndex.from_product([["north", "south"], TIMES[:60]]),
    ],
)
def test_an_index_gives_the_time_in_memory_and_in_parquet(index):
    frame = pd.DataFrame({"water": np.where(GAPS, np.nan, TRUTH), "humidity": OTHER}, index)
    frame.to_parquet("in.parquet")
    for filled in (abpkit.fill(frame), pd.read_parquet(abpkit.fill("in.parquet"))):
        assert filled.index.equals(index)
        assert np.abs(filled.water - TRUTH).max() < 0.3


def test_a_models_calendar_and_a_sparse_column_are_kept():
    xarray = pytest.importorskip("xarray")
    index = xarray.date_range("2000", periods=120, freq="D", calendar="360_day", use_cftime=True)
    frame = pd.DataFrame({"water": pd.arrays.SparseArray(np.where(GAPS, np.nan, TRUTH))}, index)
    filled = abpkit.fill(frame.assign(humidity=OTHER))
    assert filled.water.dtype == frame.water.dtype
    assert np.abs(filled.water.to_numpy() - TRUTH).max() < 0.1


def test_stray_words_are_gaps_and_those_that_tell_of_a_value_stay(abp):
    cells = [f"{value:.2f}" for value in TRUTH]
    cells[5], cells[9], cells[20], cells[40] = "ERR", "trace", cells[20] + "*", "-777"
    written(
        ["# -777 marks a missing value", *plain_log(TIMES).assign(water=cells).to_csv().split("\n")]
    )
    said = abp("fill", "in.txt").stderr
    assert (
        "'ERR' (1)" in said,
        "-777 (1 cell" in said,
        "holds 'trace' in data row 10" in said,
    ) == (True,) * 3
    after = pd.read_csv("in-filled.txt", comment="#").water
    assert (after[9], after[20]) == ("trace", cells[20])
    np.testing.assert_allclose(after[[5, 40]].astype(float), TRUTH[[5, 40]], atol=0.1)


def test_a_marker_is_a_gap_only_if_it_recurs_far_from_all_else(rng):
    table = pd.DataFrame(
        {"price": rng.integers(1, 30, 200) + 0.99, "age": rng.integers(18, 90, 200)}
    )
    table.loc[:4] = 99.99, 99
    table["depth"] = np.where(np.arange(200) % 50, rng.normal(size=200), -9999)
    table.to_csv("in.csv", index=False)
    assert [x["gaps"] for x in abpkit.inspect("in.csv")["columns"]] == [0, 0, 4]
    assert abpkit.inspect("in.csv", ranges=["depth=:"])["columns"][2]["observed"] == 200


def test_a_wide_panel_has_its_time_in_its_columns(rng):
    growth = np.exp(np.cumsum(rng.normal(0.03, 0.01, (30, 20)), 1))
    truth = (10.0 ** rng.integers(1, 7, (30, 1)) * growth).round(2)
    panel = pd.DataFrame(truth, columns=range(2001, 2021)).mask(rng.random(truth.shape) < 0.1)
    panel.iloc[4] = panel[2021] = np.nan
    panel.insert(0, "land", [f"Land {n}" for n in range(30)])
    written(['"Source","Invented"', "", *panel.to_csv(index=False).splitlines()], name="in.csv")
    filled = pd.read_csv(abpkit.fill("in.csv"), skiprows=2, index_col=0).to_numpy()
    assert np.isnan(filled).sum() == np.isnan(filled[4]).sum() + 29 == 50
    assert np.nanmax(np.abs(filled[:, :20] / truth - 1)) < 0.08


def test_months_as_columns_follow_on_from_year_to_year():
    truth = TRUTH.reshape(10, 12)
    months = [datetime.date(2000, month, 1).strftime("%b") for month in range(1, 13)]
    panel = pd.DataFrame(np.where(GAPS.reshape(10, 12), np.nan, truth), columns=months)
    panel.insert(0, "Year", range(1990, 2000))
    assert np.abs(abpkit.fill(panel)[months] - truth).max(axis=None) < 0.1


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_a_statistics_file_keeps_its_labels_and_its_declared_gaps_are_filled(suffix, rng):
    pyreadstat = pytest.importorskip("pyreadstat")
    height = rng.normal(170, 9, 90).round()
    table = pd.DataFrame(
        {"height": height, "span": height + 2, "work": rng.integers(1, 4, 90) * 1.0}
    )
    table.loc[:5, "span"] = 7 if suffix == "sav" else np.nan
    labels = {"work": {1: "farm", 2: "shop", 3: "mill"}}
    options = {"sav": {"missing_ranges": {"span": [7]}}}.get(suffix, {})
    options |= {} if suffix == "xpt" else {"variable_value_labels": labels}
    kind = suffix.replace("xpt", "xport")
    names = ["Height", "Arm span", "Place of work"]
    getattr(pyreadstat, f"write_{kind}")(table, f"in.{suffix}", column_labels=names, **options)
    filled, metadata = getattr(pyreadstat, f"read_{kind}")(abpkit.fill(f"in.{suffix}"))
    np.testing.assert_allclose(filled.span, height + 2, atol=1)
    assert metadata.column_labels == names
    assert metadata.variable_value_labels == options.get("variable_value_labels", {})


@pytest.mark.parametrize("indexed", [False, True])
def test_the_stations_of_a_ragged_array_are_told_apart(indexed):
    xarray = pytest.importorskip("xarray")
    truth = np.append(TRUTH, TRUTH + 40)
    holed = np.where(np.append(GAPS, GAPS[::-1]), np.nan, truth)
    tenths = np.tile(np.datetime64("2031-01-01", "ms") + 100 * np.arange(120), 2)
    counts = ("station", [120, 120], {"sample_dimension": "obs"})
    places = ("obs", np.repeat([0, 1], 120), {"instance_dimension": "station"})
    variables = {"water": ("obs", holed), "stations": places if indexed else counts}
    filled = abpkit.fill(xarray.Dataset(variables, {"time": ("obs", tenths)}))
    assert np.abs(filled.water - truth).max() < 0.1


@pytest.mark.parametrize(
    "text",
    [
        "day,x\n" + "".join(f"{n:02}/01/2020,{n * n if n != 5 else ''}\n" for n in range(1, 13)),
        "a\tb\n1.234\t5\n987\t6\n2.345\t\n1.100\t9\n",
    ],
)
def test_two_plausible_readings_stop_a_fill_and_each_command_runs(abp, text):
    Path("in.csv").write_text(text)
    refusal = abp("fill", "in.csv")
    commands = re.findall(r"^  abp (fill .*)$", refusal.stderr, re.MULTILINE)
    assert (refusal.exit_code, len(commands), Path("in-filled.csv").exists()) == (1, 2, False)
    assert [abp(*command.split(), "--overwrite").exit_code for command in commands] == [0, 0]


def test_each_part_of_a_reading_can_be_corrected():
    rows = [f"{t:%Hh%Y.%j}~{x:.2f}" for t, x in zip(TIMES, TRUTH, strict=True)]
    written(["7~8", *rows])
    found = abpkit.inspect("in.txt", header=1, separator="~", time_format="%Hh%Y.%j")
    assert ([x["name"] for x in found["columns"]], found["step"]) == (["7", "8"], "1 hour")
    with pytest.raises(abpkit.AbpError, match="--time-format %d/%m: no column is spelled so"):
        abpkit.inspect("in.txt", header=1, separator="~", time_format="%d/%m")
    with pytest.raises(abpkit.AbpError, match="--header 500"):
        abpkit.inspect("in.txt", header=500)


def test_inspecting_a_table_does_not_load_torch():
    plain_log(TIMES).to_csv("in.csv", index=False)
    script = "import sys; from abpkit.cli import app; app(standalone_mode=False); "
    command = [sys.executable, "-c", script + "print('torch' in sys.modules)", "inspect", "in.csv"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert ("1 hour" in said, said.split()[-1]) == (True, "False")


def test_a_preamble_or_a_line_past_its_limit_is_refused(monkeypatch):
    table = pd.DataFrame({"a": range(9000), "b": 1.5}).to_csv(index=False)
    written(["A remark."] * (_layout.LONGEST_PREAMBLE + 1) + table.splitlines())
    with pytest.raises(abpkit.AbpError, match=r"do not begin within 5,000 lines\. Give --header"):
        abpkit.inspect("in.txt")
    assert abpkit.inspect("in.txt", header=5002)["rows"] == 9000
    monkeypatch.setattr(_text_table, "LONGEST_LINE", 5)
    with pytest.raises(abpkit.AbpError, match="a line of over 5 characters"):
        abpkit.inspect("in.txt")
