"""GeoTIFF, through rasterio and so as GDAL reads and writes it."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._no_data import clear_of

LARGEST = 2**33  # In bytes. All bands are held in memory.
MOST_CHANNELS = 4  # With more bands than this, each is a picture of its own.
_GEO_TAGS = {33550, 33922, 34264, 34735}
TRIED_SIDE = 256
_RESAMPLINGS = ("nearest", "average", "bilinear", "cubic", "lanczos", "mode")
_LOSSY = ("jpeg", "webp", "lerc", "jxl")
_OPTIONS = {
    "GDAL_TIFF_INTERNAL_MASK": True,
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",  # No file beside it can name another to open.
}

# It complains of tags that GDAL reads well, and would print that if nobody listened.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@contextmanager
def _opened(path: Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    import rasterio

    with (
        rasterio.Env(**_OPTIONS),
        warnings.catch_warnings(action="ignore"),  # Such as that it has no place on Earth.
        rasterio.open(path.absolute(), mode, driver="GTiff", **options) as file,
    ):
        yield file


def _bands(file: Any) -> tuple[list[int], list[int]]:
    """The numbers of those that hold data, and of any that holds transparency."""
    alphas = [band for band in file.indexes if file.colorinterp[band - 1].name == "alpha"]
    return [band for band in file.indexes if band not in alphas], alphas


def _has_mask(file: Any) -> bool:
    return [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]


def _as_pictures(bands: Any) -> Any:
    if len(bands) == 1 or len(bands) > MOST_CHANNELS:
        return bands
    return np.moveaxis(bands, 0, -1)[None]


def _as_bands(pictures: Any, count: int) -> Any:
    if 1 < count <= MOST_CHANNELS:
        return np.moveaxis(pictures[0], -1, 0)
    return pictures.reshape(count, *pictures.shape[1:3])


def _facts(file: Any, bands: list[int]) -> dict[str, Any]:
    place = None
    if file.crs or not file.transform.is_identity:
        place = {
            "crs": file.crs.to_wkt() if file.crs else "",
            "transform": list(file.transform)[:6],
            "is_geographic": bool(file.crs and file.crs.is_geographic),
        }
    described = [
        {
            "name": file.descriptions[band - 1] or "",
            "units": file.units[band - 1] or "",
            "scale_factor": file.scales[band - 1],
            "add_offset": file.offsets[band - 1],
        }
        for band in bands
    ]
    facts = {"alpha": False, "place": place, "no_data": file.nodata}
    facts["has_palette"] = file.colorinterp[0].name == "palette"
    return facts | {"bands": described, "tags": file.tags(1) | file.tags()}


class GeoTiff(Format):
    """GeoTIFF with its place, metadata and overviews. Its no-data value and masks mark gaps."""

    suffixes = (".tif", ".tiff")

    def accepts(self, path: Path) -> bool:
        """GDAL would see only the first page of a stack."""
        try:
            with tifffile.TiffFile(path) as file:
                flags = [page.aspage().subfiletype for page in file.pages[:64]]
                has_mask = any(flag & tifffile.FILETYPE.MASK for flag in flags)
                is_placed = bool(_GEO_TAGS.intersection(file.pages.first.tags.keys()))
                return (is_placed or has_mask) and all(flags[1:])
        except (OSError, ValueError, IndexError, KeyError):
            return False

    def read(self, path: Path) -> Contents:
        from rasterio.errors import RasterioError

        try:
            with _opened(path) as file:
                bands, alphas = _bands(file)
                n_pixels = file.height * file.width
                check_size(path, pixels=n_pixels, frames=file.count)
                if n_pixels * file.count * np.dtype(file.dtypes[0]).itemsize > LARGEST:
                    raise AbpError(f"{path}: it holds over {LARGEST >> 30} GiB. Cut it into tiles.")
                values = file.read(bands)
                gaps = file.read_masks(bands) == 0
                # GDAL heeds only one of the three, where a file may have several.
                if file.nodata is not None:
                    gaps |= values == np.array(file.nodata).astype(values.dtype)
                if alphas:
                    gaps |= file.read(alphas[0]) == 0
                facts = _facts(file, bands)
        except RasterioError as error:
            raise AbpError(f"{path}: it is damaged or cut short. Copy it again.") from error
        return Contents(_as_pictures(values), _as_pictures(gaps), facts, encoding=path)

    def write(self, contents: Contents, path: Path) -> None:
        from rasterio.errors import RasterioError

        try:
            if contents.encoding is None:
                return _write_new(contents, path)
            _copy(contents.encoding, path)
            resampling = _resampling_of(contents.encoding)
            with _opened(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
                bands, alphas = _bands(file)
                values = _as_bands(np.asarray(contents.values), len(bands))
                gaps = _as_bands(np.ma.getmaskarray(contents.array), len(bands))
                file.write(np.where(gaps, values, clear_of(values, file.nodata)), bands)
                is_valid = ~gaps.all(0)
                if _has_mask(file):
                    file.write_mask(is_valid)
                for band in alphas:
                    alpha = file.read(band)
                    alpha[is_valid & (alpha == 0)] = alpha.max()
                    file.write(alpha, band)
                if factors := file.overviews(1):
                    file.build_overviews(factors, resampling)
            _lay_out_as_a_cog(contents.encoding, path)
        except RasterioError as error:
            raise OSError(str(error)) from error


def _resampling_of(source: Path) -> Any:
    """The method that made a file's overviews. Few files say, so each is tried on a corner."""
    from rasterio.enums import Resampling

    with _opened(source) as file:
        if not file.overviews(1):
            return Resampling.nearest
    with _opened(source, overview_level=0) as small, _opened(source, overview_level=-1) as whole:
        height, width = min(small.height, TRIED_SIDE), min(small.width, TRIED_SIDE)
        stored = small.read(1, window=((0, height), (0, width)), masked=True).astype(float)
        corner = (0, height * whole.height / small.height), (0, width * whole.width / small.width)

        def misfit(method: Any) -> float:
            made = whole.read(1, window=corner, out_shape=stored.shape, resampling=method)
            return float(np.nansum(np.abs(stored - made).filled(0)))

        return min((Resampling[name] for name in _RESAMPLINGS), key=misfit)


def _lay_out_as_a_cog(source: Path, path: Path) -> None:
    """If its source is one. Changing a file in place puts its new blocks at its end."""
    import rasterio.shutil

    with _opened(source) as file:
        if file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") != "COG":
            return
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        changed = path.rename(Path(folder, path.name))
        with _opened(changed) as file:
            structure = file.tags(ns="IMAGE_STRUCTURE")
            options = {"compress": structure.get("COMPRESSION", "none"), "tiled": True}
            options |= {"predictor": structure.get("PREDICTOR", 1), "bigtiff": "if_safer"}
            options["blockysize"], options["blockxsize"] = file.block_shapes[0]
            rasterio.shutil.copy(file, path, "GTiff", copy_src_overviews=True, **options)


def _copy(source: Path, path: Path) -> None:
    """One that can be rewritten without loss."""
    import rasterio.shutil

    with _opened(source) as file:
        if file.compression and file.compression.name.startswith(_LOSSY):
            rasterio.shutil.copy(file, path, "GTiff", compress="deflate", copy_src_overviews=True)
            return
    shutil.copyfile(source, path)


def _write_new(contents: Contents, path: Path) -> None:
    from rasterio import Affine

    pictures = contents.values
    bands = np.moveaxis(pictures[0], -1, 0) if pictures.ndim == 4 else pictures
    bands = bands[None] if bands.ndim == 2 else bands
    count, height, width = bands.shape
    options = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    options |= {"nodata": contents.facts.get("no_data"), "compress": "deflate"}
    if place := contents.facts.get("place"):
        options |= {"crs": place["crs"] or None, "transform": Affine(*place["transform"])}
    with _opened(path, "w", **options) as file:
        file.write(bands)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"geotiff": GeoTiff}
