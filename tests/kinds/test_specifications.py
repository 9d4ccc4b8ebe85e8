"""Whatever a scan's or a map's header says is honoured, or refused by name."""

import itertools
import logging
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray
from scipy import io, ndimage
from skimage.transform import radon

import abpkit
from abpkit.datasets.axes import days_of
from abpkit.kinds.maps.dating import days_in
from abpkit.kinds.scans.example import heads
from abpkit_plugins.formats import _ismrmrd
from helpers import FORMATS

SIDE = 32
ROWS, COLUMNS = np.indices((SIDE, SIDE)) / SIDE
HEAD = heads(1, SIDE, np.random.default_rng(0)).reshape(SIDE, SIDE)
COILS = np.array([np.exp(1j * n * COLUMNS - 3 * (ROWS - n / 3) ** 2) for n in range(4)])
COILS /= np.linalg.norm(COILS, axis=0)
SPACE = """<{0}><matrixSize><x>32</x><y>{1}</y><z>1</z></matrixSize>
<fieldOfView_mm><x>200</x><y>{2}</y><z>5</z></fieldOfView_mm></{0}>"""
EVERY_OTHER = range(0, SIDE, 2)
MIDDLE = range(10, 22)


def spectrum(pictures):
    return np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(pictures, (-2, -1)), norm="ortho"), (-2, -1)
    )


KSPACE = spectrum(COILS * HEAD).astype(np.complex64)


def lines(numbers, flag=None, kspace=KSPACE, **head):
    for number in numbers:
        line = ismrmrd.Acquisition.from_array(kspace[:, number], **{"center_sample": 16} | head)
        line.idx.kspace_encode_step_1 = number
        if flag:
            line.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
        yield line


def save_scan(*groups, recon=(32, 200), more=""):
    spaces = SPACE.format("encodedSpace", 32, 200) + SPACE.format("reconSpace", *recon)
    with ismrmrd.Dataset("in.mrd") as file:
        encodings = 2 * f"<encoding>{spaces}{more}</encoding>"
        file.write_xml_header(f"<ismrmrdHeader>{encodings}</ismrmrdHeader>")
        for line in itertools.chain(*groups):
            file.append_acquisition(line)
    return Path("in.mrd")


def read(path):
    return FORMATS.read(Path(path), "scans", real=False)


def relative_error(found, truth):
    return np.linalg.norm(np.abs(found) - truth) / np.linalg.norm(truth)


def test_every_flag_of_ismrmrd_has_one_fate():
    named = [*_ismrmrd.HONOURED, *_ismrmrd.NO_PART_OF_A_PICTURE, *_ismrmrd.REFUSED]
    flags = [name.removeprefix("ACQ_") for name in dir(ismrmrd) if name.startswith("ACQ_")]
    with_an_effect = [name for name in flags if not name.startswith(_ismrmrd.WITHOUT_EFFECT)]
    assert sorted(with_an_effect) == sorted(named)


@pytest.mark.parametrize("flag", _ismrmrd.NO_PART_OF_A_PICTURE)
def test_lines_for_other_purposes_stay_out_of_the_picture(flag):
    path = save_scan(lines(range(SIDE)), lines([16], flag, 9 + KSPACE))
    assert (read(path).values[0] == KSPACE).all()


def test_discarded_samples_are_no_part_of_a_line():
    padded = np.pad(KSPACE, ((0, 0), (0, 0), (5, 2)), constant_values=9)
    head = {"discard_pre": 5, "discard_post": 2, "center_sample": 21}
    assert (read(save_scan(lines(range(SIDE), None, padded, **head))).values[0] == KSPACE).all()


@pytest.mark.parametrize("encoding", [0, 1])
def test_a_separate_calibration_gives_the_coils_and_none_of_its_contrast(encoding):
    other_contrast = spectrum(3 * COILS * (HEAD > 0.05)).astype(np.complex64)
    apart = lines(MIDDLE, "IS_PARALLEL_CALIBRATION", other_contrast, encoding_space_ref=encoding)
    assert relative_error(np.load(abpkit.fill(save_scan(lines(EVERY_OTHER), apart)))[0], HEAD) < 0.1


@pytest.mark.parametrize(("recon", "rows"), [((24, 150), slice(4, 28)), ((64, 200), slice(None))])
def test_a_picture_has_the_headers_reconstructed_space(recon, rows):
    picture = np.load(abpkit.fill(save_scan(lines(range(SIDE)), recon=recon)))[0]
    assert picture.shape == (recon[0], SIDE)
    assert relative_error(picture[:: 2 if recon[0] > SIDE else 1], HEAD[rows]) < 0.05


MULTIBAND = "<multiband><multiband_factor>2</multiband_factor></multiband>"


@pytest.mark.parametrize(
    ("cause", "head", "more"),
    [
        ("COMPRESSION2", {"flag": "COMPRESSION2"}, ""),
        ("encodings", {"encoding_space_ref": 1}, ""),
        ("active_channels", {"kspace": KSPACE[:2]}, ""),
        ("multiband", {}, f"<parallelImaging>{MULTIBAND}</parallelImaging>"),
        ("epi", {}, "<trajectory>epi</trajectory>"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(cause, head, more):
    with pytest.raises(abpkit.AbpError, match=cause):
        read(save_scan(lines(EVERY_OTHER), lines([1], **head), more=more))


def test_spokes_are_refused_and_pictures_doubted():
    spokes = np.tile(KSPACE[:, 16:17], (1, SIDE, 1))
    with pytest.raises(abpkit.AbpError, match="radial"):
        abpkit.fill(spokes[None])
    with pytest.warns(abpkit.AbpWarning, match="as coil pictures are"):
        abpkit.fill((COILS * HEAD)[None], epochs=2)


def test_an_empty_slice_is_named_and_passed_over():
    with pytest.warns(abpkit.AbpWarning, match="Slice 1, counted from 0"):
        pictures = abpkit.fill(np.stack([KSPACE, 0 * KSPACE, KSPACE]), epochs=2)
    assert not pictures[1].any()
    assert relative_error(pictures[2], HEAD) < 0.05


def test_matlabs_array_may_have_its_slices_first_and_its_coils_last():
    io.savemat("in.mat", {"kspace": np.moveaxis(np.stack([KSPACE] * 3), 1, -1)})
    assert (read("in.mat").values == np.stack([KSPACE] * 3)).all()


def save_views(views, degrees, axes=None, unit=None):
    with h5py.File("in.h5", "w") as file:
        order = [["theta", "y", "x"].index(x) for x in axes] if axes else [0, 1, 2]
        file["exchange/data"] = views.transpose(order)
        file["exchange/data_white"] = np.ones((3, *views.shape[1:])).transpose(order)
        file["exchange/theta"] = degrees
        for name in ("data", "data_white") if axes else ():
            file[f"exchange/{name}"].attrs["axes"] = ":".join(axes)
        if unit:
            file["exchange/theta"].attrs["units"] = unit
    return "in.h5"


@pytest.mark.parametrize("axes", list(itertools.permutations(["theta", "y", "x"])))
def test_data_exchanges_axes_may_come_in_any_order(axes, rng):
    views = rng.random((5, 2, 9))
    contents = read(save_views(views, np.arange(5) / 10, axes, "rad"))
    assert (np.stack(list(contents.values), 1) == views).all()
    assert contents.facts["flat"].shape == (2, 9)
    assert contents.facts["degrees"][1] == pytest.approx(5.7296, abs=1e-3)


def test_angles_of_another_number_are_named(rng):
    with pytest.raises(abpkit.AbpError, match="12 views, and 13 angles"):
        abpkit.fill(save_views(rng.random((12, 1, 16)), np.arange(13.0)))


def counts_of(picture, degrees, rng):
    return np.exp(-radon(picture, degrees).T[:, None]) + rng.normal(
        0, 1e-3, (len(degrees), 1, len(picture))
    )


DISC = 0.02 * (np.hypot(ROWS - 0.5, COLUMNS - 0.5) < 0.45) * (1 + HEAD)


def test_a_detector_that_sees_half_of_a_whole_turn_gives_the_whole_object(rng):
    degrees = np.arange(0, 360, 4.0)
    views = counts_of(DISC, degrees, rng)[..., 11:]
    picture = np.load(abpkit.fill(save_views(views, degrees), obs="radon:axis=5", epochs=4))[0]
    assert picture.shape == (31, 31)
    assert picture.sum() == pytest.approx(DISC.sum(), rel=0.05)


def test_absent_views_leave_the_others_at_their_angles(rng, caplog):
    Path("in").mkdir()
    tifffile.imwrite("in/flat.tif", np.ones((1, SIDE), np.float32))
    for number, view in enumerate(counts_of(DISC, np.arange(0, 180, 5.0), rng)):
        if not 10 <= number < 16:
            tifffile.imwrite(f"in/proj_{number:03}.tif", view.astype(np.float32))
    with caplog.at_level(logging.INFO, "abpkit"):
        picture = np.load(abpkit.fill("in", obs="radon:axis=16", epochs=4))[0]
    assert "6 views are absent" in caplog.text
    assert relative_error(picture, DISC) < 0.2


def test_each_channel_of_a_camera_keeps_its_mean_and_loses_noise(rng):
    shades = ndimage.gaussian_filter(rng.normal(size=(1, 128, 128, 3)), (0, 6, 6, 0))
    photons = np.exp(shades / shades.std()) * [3, 30, 300]
    truth, noisy = (
        100 + 4 * photons,
        100 + 4 * rng.poisson(photons) + rng.normal(0, 3, photons.shape),
    )
    filled = abpkit.fill(noisy, obs="noisy")
    assert filled.mean((0, 1, 2)) == pytest.approx(truth.mean((0, 1, 2)), rel=0.01)
    assert ((filled - truth).std((0, 1, 2)) < 0.5 * (noisy - truth).std((0, 1, 2))).all()


@pytest.mark.parametrize(
    "names",
    [
        ("NDVI_doy2021001000000_aid0001", "NDVI_doy2021032000000_aid0001"),
        ("sst_Jan_2021", "sst_Feb_2021"),
        ("2021-january", "2021-FEBRUARY"),
        ("01Jan2021", "01Feb2021"),
    ],
)
def test_dates_in_names(names):
    assert days_in(names) == [18628, 18659]


@pytest.mark.parametrize(
    ("attributes", "step"),
    [
        ({"units": "months since 1970-01-01"}, 30.437),
        ({"units": "days since 1970-01-01", "calendar": "utc"}, 1),
    ],
)
def test_every_time_of_the_conventions_has_seasons(attributes, step):
    days, year = days_of(xarray.DataArray([0, 1], attrs=attributes))
    assert (days.tolist(), year) == (pytest.approx([0, step], abs=1e-3), 365.2425)


@pytest.fixture
def waves(rng):
    whole = 2000 + 300 * np.sin(np.arange(8)[:, None, None] / 2 + 3 * ROWS + 5 * COLUMNS)
    return whole, rng.random(whole.shape) < 0.2


def as_dataset(waves, step="D"):
    whole, is_gap = waves
    times = pd.date_range("2031", periods=len(whole), freq=step)
    return xarray.Dataset(
        {"sst": (("time", "y", "x"), np.where(is_gap, np.nan, whole))}, {"time": times}
    )


def test_maps_a_second_apart_are_filled_as_well_as_those_a_day_apart(waves, monkeypatch):
    # On so few maps, chance decides whether a peer's fill replaces the model's.
    monkeypatch.setattr("abpkit.api.recovering.Recoveries._winners", [])
    errors = [
        abs(abpkit.fill(as_dataset(waves, x)).sst.values - waves[0]).mean() for x in ("s", "D")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


def test_a_packed_quality_layer_is_compared_by_its_values_even_in_a_file_named_h5(waves):
    dataset = as_dataset((waves[0], False)).assign(cloud=(("time", "y", "x"), 0.5 + 0.4 * waves[1]))
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    dataset.to_netcdf("in.h5", engine="netcdf4", encoding={"cloud": packing})
    found = abpkit.inspect("in.h5", variable="sst", mask_by="cloud>0.8")
    assert found["missing"] == pytest.approx(waves[1].mean())


def test_hdf4_is_called_by_its_name():
    Path("in.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(100))
    with pytest.raises(abpkit.AbpError, match=r"HDF4.*gdal_translate"):
        abpkit.fill("in.hdf")


def save_raster(path, values, top=0, left=0):
    path.parent.mkdir(exist_ok=True)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 30 * left, 0, -30, -30 * top)}
    size = {"count": 1, "height": len(values), "width": values.shape[1]}
    with rasterio.open(path, "w", dtype="uint16", nodata=0, **place, **size) as file:
        file.write(values, 1)


def test_scenes_whose_corners_differ_keep_their_own_extents_and_quality_layers(waves, rng):
    whole, is_gap = waves
    windows = []
    for date, (top, left, bottom) in enumerate(rng.integers(4, size=(len(whole), 3))):
        windows.append((date, slice(top, SIDE - bottom), slice(left, None)))
        layers = {"NDVI": whole * ~is_gap, "pixel_reliability": 1 + is_gap}
        for name, values in layers.items():
            save_raster(Path(f"in/{name}_2031010{date + 1}.tif"), values[windows[-1]], top, left)
    is_seen = np.zeros_like(is_gap)
    for window in windows:
        is_seen[window] = ~is_gap[window]
    is_filled = is_gap & is_seen.any(0)
    folder = abpkit.fill("in")
    for date, window in enumerate(windows, start=1):
        errors = abs(tifffile.imread(folder / f"NDVI_2031010{date}.tif") - whole[window])
        assert errors[~is_gap[window]].max() < 1
        assert errors[is_filled[window]].mean() < 0.3 * whole.std()
        name = f"pixel_reliability_2031010{date}.tif"
        assert (folder / name).read_bytes() == Path("in", name).read_bytes()


def test_a_cog_comes_back_as_one_with_its_overviews_method(waves):
    Path("in").mkdir()
    for date, values in enumerate(waves[0] * ~waves[1]):
        save_raster(Path("plain/a.tif"), values)
        options = {"blocksize": 16, "overview_resampling": "average", "compress": "deflate"}
        rasterio.shutil.copy("plain/a.tif", f"in/2031010{date + 1}.tif", "COG", **options)
    with rasterio.open(abpkit.fill("in") / "20310101.tif") as file:
        means = file.read(1).reshape(16, 2, 16, 2).mean((1, 3))
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert abs(file.read(1, out_shape=(16, 16)) - means).max() <= 0.5
