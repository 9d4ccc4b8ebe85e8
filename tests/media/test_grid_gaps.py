"""Which numbers of a series of maps are gaps, and what new maps must share with a model's."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import abpkit
from abpkit.kinds.maps.example import sea

TRUTH = sea(np.random.default_rng(0), (10, 8, 9)).fillna(15.0)
GAPS = np.random.default_rng(1).random(TRUTH.sst.shape) < 0.15
CLOUDED = TRUTH.where(~GAPS)
BRIEF = {"epochs": 2, "overwrite": True}


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 5)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 2)


def stored(values, **attributes):
    return TRUTH.assign(sst=(TRUTH.sst.dims, values, attributes))


def raw(path):
    engine = "zarr" if Path(path).suffix == ".zarr" else "netcdf4"
    options = {"consolidated": False} if engine == "zarr" else {}
    return xarray.load_dataset(path, engine=engine, decode_cf=False, **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4", "zarr"])
@settings(max_examples=6)
@given(
    st.sampled_from([("i1", 0.2), ("i2", 0.01), ("i4", -1e-4), ("f4", 1.0), ("f8", 2.0)]),
    st.sampled_from(["_FillValue", "missing_value"]),
    st.sampled_from([-128, 0, 127]),
    st.permutations(TRUTH.sst.dims),
    st.integers(0, 99),
)
def test_in_any_file_only_the_gaps_change(form, packing, attribute, marker, order, seed):
    dtype, scale = packing
    numbers = ((TRUTH.sst.values - 15) / scale).astype(dtype)
    numbers[np.random.default_rng(seed).random(numbers.shape) < 0.2] = marker
    attributes = {"scale_factor": scale, "add_offset": 15.0, attribute: np.array(marker, dtype)[()]}
    dataset = stored(numbers, **attributes).transpose(*order).assign(depth=("lat", np.arange(8.0)))
    path = Path("in.zarr" if form == "zarr" else "in.nc")
    shutil.rmtree("in.zarr", ignore_errors=True)
    dataset.to_zarr(path) if form == "zarr" else dataset.to_netcdf(path, format=form)
    before = raw(path)
    after = raw(abpkit.fill(path, **BRIEF))
    assert ((after.sst == before.sst) == (before.sst != marker)).all()
    assert (after.sst.dtype, after.sst.dims) == (before.sst.dtype, before.sst.dims)
    np.testing.assert_equal(
        {key: after.sst.attrs[key] for key in before.sst.attrs}, before.sst.attrs
    )
    assert after.depth.identical(before.depth)


def test_in_memory_every_finite_value_is_observed():
    series = CLOUDED.sst - 273.15 * (TRUTH.time > TRUTH.time[5])
    series.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": 30}
    series.attrs["valid_range"] = np.int16([20, 40])
    filled = abpkit.fill(series, epochs=2)
    np.testing.assert_array_equal(filled.values[~GAPS], series.values[~GAPS])
    assert filled.notnull().all()


@pytest.mark.parametrize(
    "attributes",
    [{}, {"valid_range": np.float32([100, 5000]), "scale_factor": 0.01}],
    ids=["never written", "a range as floats"],
)
def test_the_gaps_are_those_that_netcdf4_masks(attributes):
    numbers = np.where(GAPS, 7 if attributes else -32767, 100 * TRUTH.sst.values).astype("i2")
    stored(numbers, **attributes).to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc") as file:
        np.testing.assert_array_equal(file["sst"][:].mask, GAPS)
    np.testing.assert_array_equal(raw(abpkit.fill("in.nc", **BRIEF)).sst_filled, GAPS)


def test_a_range_as_text_is_passed_over_with_a_warning():
    stored(CLOUDED.sst.values, valid_range="0 to 40").to_netcdf("in.nc")
    with pytest.warns(abpkit.AbpWarning, match="valid range of 'sst' is not numbers"):
        assert raw(abpkit.fill("in.nc", **BRIEF)).sst.notnull().all()


def test_a_file_that_is_cut_short_is_refused():
    CLOUDED.to_netcdf("in.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-100])
    with pytest.raises(abpkit.AbpError, match=r"in\.nc: it is cut short"):
        abpkit.fill("in.nc")


def test_classes_are_filled_with_classes():
    classes = np.int8([0, 10, 20])
    numbers = np.where(GAPS, -1, classes[np.digitize(TRUTH.sst, [14, 16])]).astype("i1")
    stored(numbers, _FillValue=np.int8(-1), flag_values=classes).to_netcdf("in.nc")
    assert np.isin(raw(abpkit.fill("in.nc", **BRIEF)).sst, classes).all()


def test_codes_beyond_the_valid_range_stay_and_fills_keep_within_it():
    numbers = np.where(GAPS, 127, (200 * (TRUTH.sst.values - 14)).clip(0, 100)).astype("i1")
    numbers[:, 0] = 120
    codes = {"_FillValue": np.int8(127), "flag_values": np.int8([120, 121])}
    stored(numbers, valid_range=np.int8([0, 100]), **codes).to_netcdf("in.nc")
    filled = raw(abpkit.fill("in.nc", **BRIEF)).sst.values
    assert (filled[:, 0] == 120).all()
    assert (filled[:, 1:].min(), filled[:, 1:].max()) == (0, 100)


def test_new_maps_are_brought_to_the_models_units_and_order_or_refused():
    def filled(dataset):
        return abpkit.infer(model, dataset).recovered

    model = abpkit.train(CLOUDED, epochs=2).model
    usual = filled(CLOUDED)
    kelvins = stored(CLOUDED.sst.values + 273.15, units="K")
    np.testing.assert_allclose(filled(kelvins) - 273.15, usual, atol=0.01)
    np.testing.assert_array_equal(filled(CLOUDED.isel(lat=slice(None, None, -1)))[:, ::-1], usual)
    with pytest.raises(abpkit.AbpError, match="sst is in 'm'"):
        filled(stored(CLOUDED.sst.values, units="m"))
    with pytest.raises(abpkit.AbpError, match="its 'lon' runs from"):
        filled(CLOUDED.assign_coords(lon=CLOUDED.lon + 40))
