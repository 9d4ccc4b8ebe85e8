"""GeoTIFF as GDAL reads it, and stacks as microscopes write them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import abpkit
from abpkit.plugin import Contents
from helpers import FORMATS
from places import PLACE

TYPES = st.sampled_from(["uint8", "int16", "uint16", "float32", "float64"])
HOLE = np.zeros((20, 24), bool)
HOLE[8:12, 9:14] = True
RAMP = np.add.outer(np.arange(20), np.arange(24)) + 100
BRIEF = {"size": 8, "latent_dim": 2, "epochs": 1}


def save(bands, mask=None, **options):
    count, height, width = bands.shape
    sides = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open("in.tif", "w", **sides, **PLACE, **options) as file,
    ):
        file.write(bands)
        file.update_tags(source="µ & co")
        if mask is not None:
            file.write_mask(mask)


def rewritten(fill):
    """With one value in all of its gaps."""
    contents = FORMATS.read(Path("in.tif"), "arrays")
    values = np.ma.filled(contents.array, fill)
    FORMATS.write(
        replace(contents, values=values, missing=None), Path("out.tif"), "arrays", Path("in.tif")
    )


@settings(max_examples=40)
@given(
    TYPES,
    st.integers(1, 6),
    st.booleans(),
    st.sampled_from([None, "lzw", "deflate"]),
    st.sampled_from(["band", "pixel"]),
    st.sampled_from([{}, {"tiled": True, "blockxsize": 16, "blockysize": 16}]),
    arrays(bool, HOLE.shape),
)
def test_in_any_geotiff_only_the_gaps_change(dtype, count, masks, compress, order, tiles, gaps):
    bands = (RAMP + np.arange(count)[:, None, None]).astype(dtype)
    bands[:, gaps] = 3
    marking = {"mask": ~gaps} if masks else {"nodata": 3}
    save(bands, **marking, **tiles, compress=compress, interleave=order, photometric="minisblack")
    rewritten(50)
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.profile, after.tags()) == (before.profile, before.tags())
        np.testing.assert_array_equal(after.read(), np.where(gaps, 50, bands))
        assert after.read_masks().all()


@settings(max_examples=30)
@given(TYPES, st.sampled_from([None, "zlib"]), st.sampled_from("<>"), st.booleans())
def test_any_stack_keeps_its_values_and_its_description(dtype, compression, byteorder, is_ome):
    stack = (RAMP + np.arange(10).reshape(2, 5, 1, 1)).astype(dtype)
    metadata = {"axes": "TZYX", "PhysicalSizeX": 0.1, "PhysicalSizeXUnit": "µm"}
    options = {"compression": compression, "byteorder": byteorder, "ome": is_ome}
    tifffile.imwrite("in.tif", stack, metadata=metadata, resolution=(3, 3), **options)
    rewritten(50)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.pages[0].description == before.pages[0].description
        assert after.pages[0].resolution == (3, 3)
        np.testing.assert_array_equal(after.asarray(), stack)


@settings(max_examples=20)
@given(TYPES.flatmap(lambda dtype: arrays(dtype, st.tuples(*[st.integers(1, 4)] * 3))))
def test_any_array_reads_back(array):
    FORMATS.write(Contents(array), Path("out.npy"), "arrays")
    np.testing.assert_array_equal(np.load("out.npy"), array, strict=True)


def test_a_fourth_band_is_data_and_a_named_marker_keeps_the_place():
    bands = np.where(HOLE, 0, RAMP + 10 * np.arange(4)[:, None, None]).astype("uint8")
    save(bands, photometric="minisblack")
    with rasterio.open(abpkit.fill("in.tif", missing=0, **BRIEF)) as file:
        assert (file.crs, file.transform) == (PLACE["crs"], PLACE["transform"])
        assert file.read(4)[HOLE].mean() == pytest.approx(RAMP[HOLE].mean() + 30, abs=8)


def test_a_lake_that_is_never_seen_keeps_the_files_own_marker(monkeypatch, rng):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 5)
    bands = (RAMP + rng.integers(20, size=(8, 1, 1))).astype("int16")
    bands[HOLE | (rng.random(bands.shape) < 0.1)] = -3000
    save(bands, nodata=-3000)
    with rasterio.open(abpkit.fill("in.tif", model="grid", epochs=2)) as file:
        np.testing.assert_array_equal(file.read() == -3000, np.broadcast_to(HOLE, bands.shape))
