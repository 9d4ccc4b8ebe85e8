"""Series of maps as the CF conventions allow them, from file to file."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import abpkit
from abpkit.datasets.axes import days_of
from abpkit.datasets.packing import Packing
from abpkit.kinds.maps.example import sea, under_clouds

TRUTH = sea(np.random.default_rng(0), (14, 12, 15))
CLOUDED = under_clouds(TRUTH, np.random.default_rng(1))
CLOUDED["sst"][5] = np.nan
SEA, GAPS = CLOUDED.sst.notnull().any("time"), CLOUDED.sst.isnull()
PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32768}


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 120)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 4)


def assert_filled(result):
    filled = result.sst.squeeze().transpose(*TRUTH.sst.dims).values
    wanted = (GAPS & SEA).values
    np.testing.assert_array_equal(np.isnan(filled), np.broadcast_to(~SEA.values, filled.shape))
    np.testing.assert_allclose(filled[~GAPS], TRUTH.sst.values[~GAPS], atol=1e-3)
    assert np.abs(filled - TRUTH.sst.values)[wanted].mean() < 0.4 * float(TRUTH.sst.std())
    for name in ("sst_sd", "sst_filled"):
        marked = result[name].squeeze().transpose(*TRUTH.sst.dims).values > 0
        np.testing.assert_array_equal(marked, wanted)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_packed_file_comes_back_the_same_but_for_its_gaps(kind):
    given = CLOUDED.expand_dims("depth").transpose("lon", "depth", "time", "lat")
    given = given.assign(note=("lat", np.arange(12))).assign_attrs(history="made up", title="=1+1")
    encoding = {"sst": PACKED | {"zlib": True} if kind == "NETCDF4" else PACKED}
    given.to_netcdf("in.nc", format=kind, encoding=encoding, engine="netcdf4")
    with netCDF4.Dataset("in.nc", "r+") as file:
        if kind == "NETCDF4":
            file.createGroup("other").createVariable("kept", "i4")[...] = 7
    before = Path("in.nc").read_bytes()
    assert abpkit.fill("in.nc") == Path("in-filled.nc")
    assert Path("in.nc").read_bytes() == before
    assert_filled(xarray.load_dataset("in-filled.nc"))
    old, new = (xarray.load_dataset(x, decode_cf=False) for x in ("in.nc", "in-filled.nc"))
    assert (new.sst.dtype, new.sst.dims, new.sst_sd.units) == (np.int16, old.sst.dims, "degC")
    assert old.sst.attrs.items() < new.sst.attrs.items()
    assert ((new.sst == old.sst) | (old.sst == -32768)).all()
    assert new.note.identical(old.note)
    assert (new.title, new.history.splitlines()[0]) == ("=1+1", "made up")
    assert "abpkit filled sst" in new.history
    with netCDF4.Dataset("in-filled.nc") as file:
        assert file.data_model == kind
        assert kind != "NETCDF4" or (file["other/kept"][...], file["sst"].filters()["zlib"]) == (
            7,
            True,
        )


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_comes_back_as_one(version):
    CLOUDED.to_zarr("in.zarr", zarr_format=version, encoding={"sst": PACKED}, consolidated=False)
    for _ in range(2):
        abpkit.fill("in.zarr", overwrite=True)
    result = xarray.open_zarr("in-filled.zarr")
    assert_filled(result.load())
    assert (result.sst.encoding["dtype"], "abpkit" in result.history) == (np.int16, True)
    assert Path("in-filled.zarr", ".zgroup" if version == 2 else "zarr.json").exists()


def test_a_folder_with_a_file_for_each_date_is_ordered_by_its_dates():
    Path("in").mkdir()
    for date in range(14):
        day = CLOUDED.isel(time=[date] if date % 2 else date)
        day.to_netcdf(
            f"in/{5 * date % 14}.nc", encoding={"sst": PACKED | {"add_offset": float(date)}}
        )
    abpkit.fill("in")
    days = [xarray.load_dataset(f"in-filled/{5 * date % 14}.nc").squeeze() for date in range(14)]
    assert_filled(xarray.concat(days, "time"))


def test_objects_come_back_as_they_were_given_whatever_their_order():
    assert_filled(dataset := abpkit.fill(CLOUDED))
    backwards = CLOUDED.sst.isel(time=slice(None, None, -1))
    xarray.testing.assert_equal(abpkit.fill(backwards).sortby("time"), dataset.sst)
    array = abpkit.fill(CLOUDED.sst.values.astype(float), model="grid")
    assert (array.dtype, np.isnan(array[0]).sum()) == (float, (~SEA).sum())
    assert CLOUDED.sst.isnull().equals(GAPS)


def test_several_variables_are_learned_together_and_a_skewed_one_by_its_logarithm(caplog):
    algae = np.exp(1.5 * (TRUTH.sst - 18))
    both = CLOUDED.assign(algae=algae.where(~GAPS.roll(time=1)))
    with caplog.at_level("INFO", "abpkit"):
        result = abpkit.fill(both, variable=["sst", "algae"])
    assert "algae is positive and skewed" in caplog.text
    assert_filled(result)
    assert abs(np.log(result.algae / algae)).where(result.algae_filled).mean() < 0.6


def test_infer_fills_later_dates_and_samples_keep_what_is_observed(abp):
    CLOUDED.isel(time=slice(12)).to_netcdf("early.nc")
    CLOUDED.isel(time=slice(12, None)).to_netcdf("late.nc")
    assert abp("fill", "early.nc", "--checkpoint", "run", "--samples", 2).exit_code == 0
    assert abp("infer", "run", "late.nc").exit_code == 0
    late = xarray.load_dataset("inferred/late.nc")
    assert abs(late.sst - TRUTH.sst).where(late.sst_filled).mean() < 0.4 * TRUTH.sst.std()
    first, second = (xarray.load_dataset(f"early-filled-{n}.nc") for n in (0, 1))
    np.testing.assert_array_equal(abs(first.sst - second.sst) > 0, first.sst_filled)
    assert "only fills" in abp("synthesize", "run").stderr


MISTAKES = {
    "nothing is missing from sst, land aside": TRUTH,
    "no time axis. It has sst(lat, lon)": CLOUDED.isel(time=0, drop=True),
    "no variable over time and two other axes": CLOUDED.drop_vars("sst"),
    "fewer than 3 dates": CLOUDED.isel(time=[0, 1]),
    "already has 'sst_filled'": CLOUDED.assign(sst_filled=CLOUDED.lat),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_file_that_cannot_be_filled_is_described(abp, cause):
    MISTAKES[cause].to_netcdf("in.nc")
    result = abp("fill", "in.nc")
    assert (result.exit_code, list(Path().glob("*filled*"))) == (1, [])
    assert result.stderr.splitlines()[-1].startswith("Error: in.nc: ")
    assert cause in result.stderr


def test_a_series_that_is_too_large_is_refused_before_it_is_read(abp):
    with netCDF4.Dataset("in.nc", "w") as file:
        axes = [file.createDimension(name, 9999).name for name in ("time", "y", "x")]
        file.createVariable("sst", "f4", axes, chunksizes=(1, 99, 99))
    assert "the limit is" in abp("fill", "in.nc").stderr


@pytest.mark.parametrize(("calendar", "year", "day"), [("360_day", 360, 720), ("noleap", 365, 730)])
def test_another_calendar_has_its_own_year(calendar, year, day):
    time = xarray.DataArray(
        [0, 36], attrs={"units": "hours since 1972-01-01", "calendar": calendar}
    )
    days, length = days_of(time)
    assert (days.tolist(), length) == ([day, day + 1.5], year)


@given(
    st.sampled_from(["i1", "u1", "i2", "f4"]),
    st.sampled_from([1, 0.01, -3]),
    st.sets(st.sampled_from([0, 1, 100, 127]), max_size=3),
    st.booleans(),
    arrays(np.float32, 9, elements=st.floats(-(2**20), 2**20, width=32) | st.integers(-2, 2)),
)
def test_a_packed_fill_is_valid_near_and_never_a_gap(dtype, scale, gaps, limited, values):
    attributes = {"scale_factor": scale, "missing_value": np.array(sorted(gaps), dtype)}
    attributes |= {"valid_range": np.array([0, 100], dtype)} if limited else {}
    packing = Packing.of(np.dtype(dtype), attributes)
    back = packing.unpack(packing.pack(values))
    nearest = scale * np.clip(values.astype(float) / scale, *packing.valid)
    np.testing.assert_allclose(back, nearest, rtol=1e-6, atol=abs(scale) * (0.51 + len(gaps)))


def test_a_lazy_data_set_comes_back_lazy():
    result = abpkit.fill(CLOUDED.chunk(time=4))
    assert result.sst.chunks
    assert_filled(result)
