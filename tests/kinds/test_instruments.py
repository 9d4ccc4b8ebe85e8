"""Raw MRI, raw CT and a camera's noise, in files as instruments write them."""

import logging
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, ndimage
from skimage.transform import radon

import abpkit
from abpkit.kinds.scans import ct, espirit, mri
from abpkit.kinds.scans.camera import Camera
from abpkit.kinds.scans.example import heads
from abpkit_plugins.observations._fourier_slices import FourierSlices
from helpers import FORMATS

HEAD = ndimage.gaussian_filter(
    heads(1, 48, np.random.default_rng(0))[0].squeeze().astype(float), 0.7
)
HEAD /= HEAD.max()
ROWS, COLUMNS = np.indices(HEAD.shape) - 24
HEAD *= np.hypot(ROWS, COLUMNS) < 22


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 12)
    monkeypatch.setattr("abpkit.kinds.scans.total_variation.MOST_STEPS", 20)


def coil_maps(count):
    places = 30 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    maps = 1 / (ROWS + 1j * COLUMNS - places * 1.3)
    return maps / np.linalg.norm(maps, axis=0)


def kspace_of(pictures, noise=0.002):
    kspace = mri.to_kspace(torch.tensor(pictures)).numpy()
    white = np.random.default_rng(0).normal(0, noise, (2, *kspace.shape))
    return (kspace + white[0] + 1j * white[1]).astype(np.complex64)


WHOLE = kspace_of(coil_maps(4) * HEAD)
KEPT = (np.arange(48) % 2 == 0) | (abs(np.arange(48) - 24) < 8)
HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>{}</x></matrixSize></reconSpace>
<trajectory>{}</trajectory></encoding></ismrmrdHeader>"""


def save_cfl(slices, name="in.cfl"):
    count, n_coils, height, width = slices.shape
    sides = [height, width, 1, n_coils, *[1] * 9, count]
    Path(name).with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
    slices.transpose(2, 3, 1, 0).ravel("F").tofile(name)
    return name


def save_fastmri(slices):
    with h5py.File("fast.h5", "w") as file:
        file["kspace"] = slices
    return "fast.h5"


def save_mat(slices):
    io.savemat("in.mat", {"note": np.eye(3), "raw": slices.transpose(2, 3, 1, 0)})
    return "in.mat"


def save_ismrmrd(slices, wanted_width=None, trajectory="cartesian"):
    Path("in.mrd").unlink(missing_ok=True)
    height, width = slices.shape[2:]
    with ismrmrd.Dataset("in.mrd") as file:
        file.write_xml_header(HEADER.format(width, height, wanted_width or width, trajectory))
        noise = ismrmrd.Acquisition.from_array(slices[0, :, 0] + 99)
        noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        file.append_acquisition(noise)
        for number, line in zip(*np.nonzero(slices.any((1, 3))), strict=True):
            acquisition = ismrmrd.Acquisition.from_array(slices[number, :, line])
            acquisition.center_sample = width // 2
            acquisition.idx.slice = number
            acquisition.idx.kspace_encode_step_1 = line
            file.append_acquisition(acquisition)
    return "in.mrd"


@pytest.mark.parametrize("save", [save_cfl, save_fastmri, save_mat, save_ismrmrd])
@settings(max_examples=5)
@given(st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(8, 13), st.integers(8, 13)))
def test_any_kspace_reads_back_as_slices_of_coils(save, shape):
    parts = np.random.default_rng(0).normal(size=(*shape, 2)).astype(np.float32)
    slices = parts.view(np.complex64)[..., 0]
    slices[:, :, 2::3] = 0
    read = FORMATS.read(Path(save(slices)), "scans", real=False).values
    np.testing.assert_array_equal(np.stack(list(read)), slices)


def test_espirit_finds_the_true_sensitivities():
    sampled = torch.tensor(KEPT).expand(48, 48)
    region = espirit.calibration_region(torch.tensor(WHOLE), sampled)
    assert region.shape == (4, 24, 17)
    vectors, values = espirit.sensitivities(region, (48, 48))
    likeness = np.abs((vectors[0].numpy().conj() * coil_maps(4)).sum(0))
    assert likeness[HEAD > 0.1].min() > 0.99
    assert not espirit.is_folded(values)


def error(picture, truth=HEAD):
    return np.abs(np.abs(picture) - truth)[truth > 0.1].mean()


def test_raw_kspace_needs_no_option_at_any_scale(abp):
    said = abp("fill", save_cfl(1e-6 * (WHOLE * KEPT)[None]), "--out", "out.npy").stderr
    assert "MRI from 4 coils" in said
    (picture,) = np.load("out.npy")
    zero_filled = np.linalg.norm(mri.to_pictures(torch.tensor(WHOLE * KEPT)), axis=0)
    assert error(1e6 * picture) < 0.5 * error(zero_filled)


def test_oversampling_is_cut_off_and_coils_may_come_last():
    wide = kspace_of(np.pad(coil_maps(4) * HEAD, ((0, 0), (0, 0), (24, 24)))) * KEPT[:, None]
    assert error(np.load(abpkit.fill(save_ismrmrd(wide[None], 48)))[0]) < 0.02
    assert error(abpkit.fill(np.moveaxis(WHOLE * KEPT, 0, -1))[0]) < 0.02


def test_a_head_that_folds_over_gets_two_sensitivities_a_pixel(caplog):
    def folded(pictures):
        return np.pad(pictures, ((0, 0), (0, 0), (12, 12))).reshape(-1, 48, 3, 24).sum(2)

    pictures = folded(coil_maps(8) * HEAD)
    with caplog.at_level(logging.INFO, "abpkit"):
        picture = abpkit.fill(kspace_of(pictures)[None])[0]
    assert "wider than the field of view" in caplog.text
    assert error(picture, np.linalg.norm(folded(HEAD[None] ** 2) ** 0.5, axis=0)) < 0.05


def test_one_shift_too_few_is_centred_with_a_note(caplog):
    small = np.pad(HEAD[::2, ::2], 4)
    kspace = np.fft.fftshift(np.fft.fft2(small, norm="ortho"))
    with caplog.at_level(logging.INFO, "abpkit"):
        picture = abpkit.fill(kspace, obs="fourier")
    assert "It is centred" in caplog.text
    assert error(picture, small) < 0.02


def test_fourier_slices_are_scikit_images_projections_and_have_their_adjoint():
    degrees = np.arange(0, 360, 23.0)
    slices = FourierSlices(torch.tensor(degrees).float(), -3.0, 48)
    views = slices.project(torch.tensor(HEAD)[None].float())
    expected = ndimage.shift(radon(HEAD, degrees).T, (0, -3), order=0)
    assert np.abs(views[0].numpy() - expected).mean() < 0.01 * expected.mean()
    picture, weights = torch.randn(2, 48, 48), torch.randn(2, len(degrees), 48)
    forward = float((slices.project(picture) * weights).sum())
    assert forward == pytest.approx(float((picture * slices.back_project(weights)).sum()), rel=1e-3)


SAMPLE = 0.03 * np.pad(HEAD, 8)


def counts_of(degrees, shift):
    integrals = ndimage.shift(radon(SAMPLE, degrees).T, (0, shift))
    beam = 20_000 * (1 + 0.1 * np.sin(np.arange(64)))
    beam[40] = 0  # A dead pixel.
    views = np.random.default_rng(0).poisson(beam * np.exp(-integrals)) + 100
    return views[:, None].astype("u2"), (beam + 100)[None, None], np.full((1, 1, 64), 100.0)


@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("shift", [-4.3, 2.5])
def test_the_axis_is_found(span, shift):
    degrees = np.linspace(0, span, 30, endpoint=False)
    sinogram = ndimage.shift(radon(SAMPLE, degrees).T, (0, shift))
    assert ct.find_axis(sinogram, degrees) == pytest.approx(32 + shift, abs=0.15)


def save_exchange(degrees, shift, names=("data", "data_white", "data_dark")):
    with h5py.File("scan.h5", "w") as file:
        for name, values in zip(names, counts_of(degrees, shift), strict=False):
            file[f"exchange/{name}"] = values
        file["exchange/theta"] = np.deg2rad(degrees)
    return "scan.h5"


def test_raw_ct_comes_back_in_the_units_and_the_place_of_iradon(abp):
    said = abp("fill", save_exchange(np.arange(0, 180, 6.0), -3.4)).stderr
    assert "at column 28.6" in said
    assert "1 dead pixels" in said
    assert np.abs(np.load("scan-filled.npy")[0] - SAMPLE).mean() < 0.15 * SAMPLE.mean()
    assert (
        "at column 30.0" in abp("train", "scan.h5", "--obs", "radon:axis=30", "--epochs", 1).stderr
    )


def test_a_folder_of_views_needs_no_angles(abp):
    views, flat, dark = counts_of(np.arange(0, 360, 8.0), 2)
    Path("scan").mkdir()
    for number, view in enumerate(views):
        tifffile.imwrite(f"scan/proj_{number}.tif", view)
    tifffile.imwrite("scan/dark.tif", dark[0])
    assert "no flat field" in abp("fill", "scan").stderr
    tifffile.imwrite("scan/flat.tif", flat[0])
    assert "even over 360°" in abp("fill", "scan", "--out", "out.npy").stderr
    assert np.abs(np.load("out.npy")[0] - SAMPLE).mean() < 0.15 * SAMPLE.mean()


def cut_short(name):
    Path(name).write_bytes(Path(name).read_bytes()[:-500])
    return name


def without_header():
    Path(save_cfl(WHOLE[None])).with_suffix(".hdr").unlink()
    return "in.cfl"


MISTAKES = {
    "dimensions are in in.hdr": without_header,
    "it is cut short": lambda: cut_short(save_cfl(WHOLE[None])),
    "damaged or cut short. Copy": lambda: cut_short(save_fastmri(WHOLE[None])),
    "damaged or cut short. Save": lambda: cut_short(save_mat(WHOLE[None])),
    "trajectory is spiral": lambda: save_ismrmrd(WHOLE[None], trajectory="spiral"),
    "no calibration region": lambda: save_fastmri((WHOLE * (np.arange(48) % 2 == 0))[None]),
    "no flat field": lambda: save_exchange(np.arange(0, 180, 20.0), 0, ["data"]),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_bad_file_is_named_with_its_cause(cause, abp):
    name = MISTAKES[cause]()
    result = abp("fill", name)
    assert result.exit_code == 1
    assert f"Error: {name}: " in result.stderr
    assert cause in " ".join(result.stderr.split())


def test_the_noise_of_views_is_that_of_their_photons_and_not_their_edges(rng):
    centres = rng.uniform(-12, 12, (90, 1, 8))
    chords = np.sqrt(np.maximum(25 - (np.arange(-32, 32)[:, None] - centres) ** 2, 0)).sum(2)
    photons = 10_000 * np.exp(-2 * chords / chords.max())
    noisy = -np.log(rng.poisson(photons) / 10_000)
    assert ct._noise_of(noisy[None]) == pytest.approx((photons**-0.5).mean(), rel=0.15)


def exposed(shades, rng, across=0.0):
    """With a gain of 4, an offset of 100 and a read noise of 3."""
    noise = 4 * rng.poisson(shades / 4) - shades + rng.normal(0, 3, shades.shape)
    return 100 + shades + (noise + across * np.roll(noise, 1, -1)) / np.hypot(1, across)


CELLS = 600 * ndimage.zoom(HEAD, 4, order=1) ** 2


def test_a_cameras_gain_offset_read_noise_and_correlation_are_found(rng):
    camera = Camera.of(exposed(np.stack([CELLS] * 4), rng, across=0.3))
    assert camera.gain == pytest.approx(4, rel=0.2)
    assert (camera.offset, camera.read) == pytest.approx((100, 3), abs=1)
    assert camera.correlations == pytest.approx((0, 0.3 / 1.09), abs=0.04)


def test_a_clipped_pixel_counts_as_at_least(rng):
    camera = Camera(gain=4.0, offset=100.0, read=3.0, correlations=(0.0, 0.0), ceiling=500.0)
    clipped = np.minimum(exposed(np.full((1, 100, 100), 395.0), rng), 500)
    mean = camera.stabilised(torch.tensor(clipped)).mean().expand(1, 1, 1)
    assert clipped.mean() < 485
    assert float(camera.restored(mean)) == pytest.approx(495, abs=2)


def test_shades_below_a_cameras_darkest_blocks_are_not_cut_off(rng):
    shades = CELLS + 60
    shades[90:99, 90:99] = 30
    filled = abpkit.fill(exposed(shades[None], rng), obs="noisy")[0]
    assert filled[92:97, 92:97].mean() < 100 + 55


def test_a_noisy_tiff_comes_back_as_one_with_its_type_and_its_tags(rng):
    frame = exposed(CELLS, rng).round().astype(np.uint16)
    tifffile.imwrite("in.tif", frame, description="µm".encode(), resolution=(7, 7), metadata=None)
    with tifffile.TiffFile(abpkit.fill("in.tif", obs="noisy")) as file:
        page = file.pages.first
        assert (page.dtype, page.description, page.resolution) == (np.uint16, "µm", (7, 7))
        result = page.asarray()
    assert np.abs(result - 100.0 - CELLS).mean() < 0.45 * np.abs(frame - 100.0 - CELLS).mean()
