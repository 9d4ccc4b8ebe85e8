"""Series of maps as archives hand them out: folders, levels, groups, quality layers, the globe."""

import resource
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st

import abpkit
from abpkit.api.choosing import formats_for
from abpkit.datasets.quality import Mask
from abpkit.kinds.maps.dating import days_in
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.maps.globe import Globe
from abpkit.kinds.maps.medium import Grids
from abpkit.kinds.maps.schema import MapOptions
from abpkit.kinds.maps.siblings import told_of
from abpkit.kinds.maps.surroundings import Stretch
from abpkit.media.base import Request

TRUTH = sea(np.random.default_rng(0), (10, 12, 15))
CLOUDED = under_clouds(TRUTH, np.random.default_rng(1))
SEEN = CLOUDED.sst.notnull().values
WANTED = ~SEEN & SEEN.any(0)
DATES = pd.date_range("2021-03-01", periods=10, freq="2D")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 60)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 2)
    Path("in").mkdir()


def assert_near(maps, truth=TRUTH.sst.values):
    assert np.abs(maps - truth)[WANTED].mean() < 0.4 * np.nanstd(truth)


def write_raster(path, bands, **options):
    count, height, width = bands.shape
    sizes = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", **sizes, **PLACE | options) as file:
        file.write(bands)
        file.update_tags(SOURCE="made up")


def read_rasters(paths):
    return np.array([formats_for().read(path, "grids").values for path in sorted(paths)])


def packed(maps):
    return np.nan_to_num(100 * maps, nan=-1).round().astype("i2")


def write_rasters(pattern="in/ndvi_A%Y%j.tif"):
    for date, maps in zip(DATES, packed(CLOUDED.sst.values), strict=True):
        write_raster(date.strftime(pattern), maps[None], nodata=-1)


def write_days(name=lambda date: f"{date:%Y%m%d}", attributes=lambda date: {}):
    for index, date in enumerate(DATES):
        day = CLOUDED.isel(time=index, drop=True).assign_attrs(attributes(date))
        day.to_netcdf(f"in/sst.{name(date)}.nc")


def test_a_folder_of_geotiffs_comes_back_under_its_names_with_its_spread(abp):
    write_rasters()
    Path("in/ndvi_A2021060.tif.aux.xml").write_text("<PAMDataset/>")
    Path("in/notes.txt").write_text("a,b\n1,2\n")
    assert "dated by their names, from 2021-03-01 to 2021-03-19" in abp("fill", "in").stderr
    names = sorted(path.name for path in Path("in").glob("*.tif"))
    assert sorted(path.name for path in Path("in-filled").iterdir()) == [*names, "spread"]
    maps = read_rasters(Path("in-filled").glob("*.tif"))[:, 0]
    np.testing.assert_array_equal(maps[~WANTED], packed(CLOUDED.sst.values)[~WANTED])
    assert_near(maps / 100)
    spread = read_rasters(Path("in-filled/spread").iterdir())[:, 0]
    np.testing.assert_array_equal(spread > 0, WANTED)
    with rasterio.open(f"in/{names[3]}") as old, rasterio.open(f"in-filled/{names[3]}") as new:
        assert (new.profile, new.tags()) == (old.profile, old.tags())


def test_each_band_may_have_its_own_file_and_a_quality_file_marks_the_clouds(abp):
    cloudy = packed(TRUTH.sst.values + 50 * WANTED)
    for date, maps, bad in zip(DATES, cloudy, WANTED, strict=True):
        stem = f"in/LC08_L2SP_198024_{date:%Y%m%d}_20210401_02_T1"
        write_raster(f"{stem}_SR_B4.TIF", maps[None], nodata=-1)
        write_raster(f"{stem}_SR_B5.TIF", np.where(maps < 0, maps, maps + 700)[None], nodata=-1)
        write_raster(f"{stem}_QA_PIXEL.TIF", (64 + 8 * bad[None]).astype("u2"))
    assert "Filling SR_B4, SR_B5" in abp("fill", "in", "--mask-by", "QA_PIXEL=bit3").stderr
    assert_near(read_rasters(Path("in-filled").glob("*B4.TIF"))[:, 0] / 100)
    assert_near(read_rasters(Path("in-filled").glob("*B5.TIF"))[:, 0] / 100 - 7)
    for path in Path("in").glob("*QA*"):
        assert Path("in-filled", path.name).read_bytes() == path.read_bytes()


def test_the_bands_of_each_file_are_filled_together():
    for date, maps in zip(DATES, CLOUDED.sst.values.astype("f4"), strict=True):
        write_raster(f"in/{date:%Y-%m-%d}.tif", np.stack([maps, -maps]), nodata=np.nan)
    maps = read_rasters(abpkit.fill("in").glob("*.tif"))[:, 0]
    assert_near(maps[..., 0])
    assert_near(-maps[..., 1])


SOURCES = {
    "their names": {},
    "their 'time_coverage_start'": {
        "name": lambda date: f"{'abcdefghij'[date.day * 3 % 19 % 10]}{date.day_name()}{date.day}x",
        "attributes": lambda date: {"time_coverage_start": f"{date:%Y-%m-%dT%H:%M:%SZ}"},
    },
}


@pytest.mark.parametrize("source", SOURCES)
def test_files_without_a_time_axis_are_dated_and_that_is_said(source, caplog):
    write_days(**SOURCES[source])
    with caplog.at_level("INFO", "abpkit"):
        signals = Grids().read(Path("in"), Request(formats_for(), MapOptions()))
    assert f"dated by {source}, from 2021-03-01 to 2021-03-19" in caplog.text
    np.testing.assert_array_equal(signals.values[:][:, 0], CLOUDED.sst.values.astype("f4"))
    assert signals.dates.diff().tolist() == [2] * 9


def test_without_any_dates_the_names_order_is_used_and_that_is_said(abp):
    write_days(name=lambda date: f"scene{date.day}")
    assert "in their names' order" in abp("fill", "in").stderr
    days = [xarray.load_dataset(f"in-filled/sst.scene{date.day}.nc").sst for date in DATES]
    assert_near(np.array(days))


SPELLINGS = (
    "sst_%Y-%m-%d.nc",
    "SAT.%Y%m%d.L3m.nc",
    "%Y%m%d000000-v20230720.nc",
    "v20230720_%Y%m%d.nc",
    "MOD13Q1.A%Y%j.h18v03.061.2021077123456.tif",
    "LC8198024%Y%jLGN00.tif",
    "%Y/%m/%d/sst.nc",
)


@given(st.sampled_from(SPELLINGS), st.sets(st.integers(0, 20_000), min_size=2, max_size=5))
def test_a_date_is_read_from_a_name_however_it_is_spelled(spelling, days):
    names = [pd.Timestamp(day, unit="D").strftime(spelling) for day in days]
    assert days_in(names) == list(days)


def test_a_range_stands_for_its_middle_but_a_date_of_processing_does_not():
    assert days_in(["a_19700101_19700111.tif", "a_19700112_19700132.tif"]) == [0, 11]
    assert days_in(["a_19700101_19700111.tif", "a_19700112_19700116.tif"]) == [5, 13]
    assert days_in(["LC08_19700101_19700111.tif", "LC08_19700112_19700116.tif"]) == [0, 11]


def test_a_pattern_or_several_files_are_one_series(abp):
    write_days()
    names = sorted(map(str, Path("in").glob("*1?.nc")))
    assert abp("fill", *names, "--out", "listed").exit_code == 0
    assert abpkit.fill("in/*1?.nc") == Path("in-filled")
    for name in (Path(name).name for name in names):
        listed, matched = (xarray.load_dataset(f"{x}/{name}") for x in ("listed", "in-filled"))
        assert listed.sst.equals(matched.sst)
    assert len(list(Path("listed").iterdir())) == 5
    assert "none matches it" in abp("fill", "in/*.tif").stderr
    assert "would replace or join DATA" in abp("fill", *names, "--out", "in", "--overwrite").stderr


@pytest.mark.parametrize("fault", ["moved", "cut", "cut early"])
def test_one_bad_file_is_named_before_any_training(abp, fault):
    write_rasters()
    path = Path("in/ndvi_A2021066.tif")
    if fault == "moved":
        moved = rasterio.Affine(30, 0, 500_100, 0, -30, 4_000_000)
        write_raster(path, packed(CLOUDED.sst.values[:1]), transform=moved)
    else:
        path.write_bytes(path.read_bytes()[: -200 if fault == "cut" else 20])
    result = abp("fill", "in")
    assert result.stderr.splitlines()[-1].startswith(f"Error: {path}: ")
    assert ("Learning" in result.stderr, list(Path().iterdir())) == (False, [Path("in")])


def test_a_failure_midway_leaves_no_half_of_a_folder(abp, monkeypatch):
    write_days()
    written = []

    def store(sources, targets):
        written.append(sources)
        if len(written) == 4:
            raise OSError(28, "No space left on device")
        for source, target in zip(sources, targets, strict=True):
            target[...] = source

    monkeypatch.setattr("abpkit_plugins.formats.netcdf._store", store)
    assert abp("fill", "in").exit_code == 1
    assert (len(written), list(Path().iterdir())) == (4, [Path("in")])


def test_more_files_than_may_be_open_at_once(monkeypatch):
    for index in range(70):
        CLOUDED.isel(time=index % 10, drop=True).to_netcdf(f"in/{index}.nc")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    n_open = len(list(Path("/dev/fd").iterdir()))
    resource.setrlimit(resource.RLIMIT_NOFILE, (n_open + 40, limits[1]))
    try:
        assert len(list(abpkit.fill("in", epochs=1).iterdir())) == 70
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("order", [("time", "z", "lat", "lon"), ("lon", "time", "lat", "z")])
def test_levels_may_stand_anywhere_and_the_sea_floor_stays_empty(order):
    levels = xarray.concat([CLOUDED.sst, (CLOUDED.sst / 2).where(CLOUDED.lat > 39)], "z")
    floor = levels.isnull().all("time")
    levels.assign_coords(z=[0, 50]).transpose(*order).to_netcdf("in.nc")
    filled = xarray.load_dataset(abpkit.fill("in.nc", checkpoint="run")).sst
    assert filled.dims == order
    assert (filled.isnull() == floor).all()
    assert_near(filled.sel(z=0).transpose(*TRUTH.sst.dims).values)
    with pytest.raises(abpkit.AbpError, match="its levels are not the model's"):
        abpkit.infer("run", levels.assign_coords(z=[0, 80]))


def test_siblings_foretell_a_residual_as_a_normal_regression_would():
    covariance = torch.tensor([[4.0, 1.6], [1.6, 1.0]])
    seen = [torch.ones(1, 1, 2, dtype=torch.bool), torch.tensor([[[True, False]]])]
    told = told_of(0, covariance, [torch.zeros(1, 1, 2), torch.tensor([[[0.5, 0.0]]])], seen)
    np.testing.assert_allclose(told.residual.flatten(), [1.6 * 0.5, 0], rtol=0.03)
    np.testing.assert_allclose(told.share.flatten(), [1.6**2 / 4, 0], rtol=0.03)


def test_a_variable_that_is_never_clouded_informs_one_that_is(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 200)
    whole = rng.normal(size=(40, 12, 15))
    gaps = np.tile(WANTED, (4, 1, 1))
    filled = abpkit.fill(np.stack([np.where(gaps, np.nan, whole), -whole], -1), model="grid")
    assert np.abs(filled[..., 0] - whole)[gaps].mean() < 0.5 * np.abs(whole).mean()


def test_the_measured_field_is_found_past_its_aids_and_in_a_group(abp):
    CLOUDED.drop_vars("sst").to_netcdf("in.nc")
    aids = dict.fromkeys(("sst_error", "qual_sst", "n_obs", "sses_bias"), CLOUDED.sst)
    fields = CLOUDED.assign(aids).drop_vars(["time", "lat", "lon"])
    fields.to_netcdf("in.nc", "a", group="geophysical_data")
    assert "Filling geophysical_data/sst." in abp("fill", "in.nc").stderr
    with netCDF4.Dataset("in-filled.nc") as file:
        group = file["geophysical_data"]
        assert_near(group["sst"][:].filled(np.nan))
        assert group["sst"].ancillary_variables == "sst_filled sst_sd"
        np.testing.assert_array_equal(group["sst_filled"][:], WANTED)


def test_several_fields_are_listed_as_commands_that_work(abp):
    CLOUDED.assign(wind=CLOUDED.sst).to_netcdf("my maps.nc")
    commands = [shlex.split(line) for line in abp("fill", "my maps.nc").stderr.splitlines()[-2:]]
    assert [command[-1] for command in commands] == ["sst", "wind"]
    assert abp(*commands[1][1:]).exit_code == 0


FLAGS = {"flag_masks": [1, 2, 4], "flag_meanings": "land cloud ice"}
RULES = {
    "q=2,5": [2, 5],
    "q=3-5": [3, 4, 5],
    "q>5": [6, 7],
    "q<=1": [0, 1],
    "q!=0,1,2,3": [4, 5, 6, 7],
    "q=bit0": [1, 3, 5, 7],
    "q=cloud,ice": [2, 3, 4, 5, 6, 7],
}


@pytest.mark.parametrize("rule", RULES)
def test_a_quality_rule_names_values_or_bits(rule):
    stored = np.arange(8, dtype="u1")
    mask = Mask.of(rule, xarray.Dataset({"q": ("x", stored, FLAGS)}))
    assert stored[mask.is_bad(stored)].tolist() == RULES[rule]


def test_values_under_a_quality_layer_count_as_gaps(abp):
    cloudy = TRUTH.assign(
        sst=TRUTH.sst + 50 * WANTED, qual=(TRUTH.sst.dims, 3 * WANTED.astype("i1"))
    )
    cloudy.to_netcdf("in.nc")
    assert "give --mask-by" in abp("fill", "in.nc").stderr
    assert "Did you mean 'qual'" in abp("fill", "in.nc", "--mask-by", "qal=3").stderr
    assert "has no bit9" in abp("fill", "in.nc", "--mask-by", "qual=bit9").stderr
    filled = xarray.load_dataset(abpkit.fill("in.nc", mask_by="qual>1"))
    assert_near(filled.sst.values)
    np.testing.assert_array_equal(filled.sst_filled, WANTED)
    np.testing.assert_array_equal(filled.sst.values[~WANTED], TRUTH.sst.values[~WANTED])


def globe_for(latitudes, longitudes):
    maps = np.ones((3, len(latitudes), len(longitudes)))
    maps[0, 0, 0] = np.nan
    coordinates = {"time": range(3), "lat": latitudes, "lon": longitudes}
    dataset = xarray.Dataset({"v": (list(coordinates), maps)}, coordinates)
    schema = Grids().read(dataset, Request(formats_for(), MapOptions())).schema
    return Globe.of(schema.globe, schema.grid)


def test_a_gap_on_the_date_line_has_the_surroundings_of_one_in_the_middle():
    globe = globe_for(np.linspace(-10, 10, 8), np.arange(128) * 360 / 128)
    assert (globe.period, globe_for([0, 1], np.arange(90.0)).period) == (128, None)
    maps = torch.randn(3, 8, 128)
    seen = torch.ones_like(maps, dtype=torch.bool)
    seen[1, 3, 64] = False

    def means(shift):
        own, is_seen = (x.roll(shift, -1) for x in (maps, seen))
        stretch = Stretch(own, is_seen, 0 * own, 0 * own, [0.0, 1.0, 2.0], globe)
        return next(stretch.surroundings(~is_seen, None)).means

    torch.testing.assert_close(means(64), means(0), atol=2e-3, rtol=0)


def test_a_neighbourhood_is_twice_as_wide_in_pixels_at_sixty_degrees():
    globe = globe_for([59.0, 60.0, 61.0], np.arange(21.0))
    kernel = torch.zeros(3, 21)
    kernel[:, 9:12] = torch.tensor([0.25, 0.5, 0.25])
    widened = globe.widened(kernel, globe.stretch)[1]
    variance = (widened * (torch.arange(21) - 10) ** 2).sum()
    assert (float(widened.sum()), float(variance)) == pytest.approx((1, 2**2 * 0.5))
