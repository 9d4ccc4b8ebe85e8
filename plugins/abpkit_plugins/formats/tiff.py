"""TIFF stacks, and single TIFFs whose numbers are measurements and not shades."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._no_data import clear_of
from abpkit_plugins.formats.geotiff import GeoTiff

LARGEST = 2**33  # In bytes. The whole stack is held in memory.
_NO_DATA = 42113  # GDAL's tag.
_NAMED_TAGS = {270, 282, 283, 296, 305}  # The writer takes these as arguments of their own.
_LOSSLESS = (5, 8, 32773, 32946, 34925, 50000)  # LZW, Deflate, PackBits, LZMA and Zstandard.


def _as_pictures(array: Any, axes: str) -> Any:
    """A view with any colours last, and all else but a picture's two axes merged into the first.

    A GeoTIFF with more bands than colours have holds a picture in each.
    """
    channel = "S" if "S" in axes else "C"
    is_channel = channel in axes and (len(axes) > 3 or array.shape[axes.index(channel)] <= 4)
    last = [axes.index(name) for name in "YX" + channel * is_channel]
    return array.transpose(*(axis for axis in range(len(axes)) if axis not in last), *last), len(
        last
    )


class Tiff(Format):
    """Stacks of any type, with their OME or ImageJ tags and their no-data value."""

    suffixes = (".tif", ".tiff")

    def accepts(self, path: Path) -> bool:
        """An ordinary picture is left to the format for those, and so is a GeoTIFF."""
        if not path.exists():
            return True
        if GeoTiff().accepts(path):
            return False
        try:
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                series = self._stack(file)
                is_stack = len(series.shape) > len(page.shape) or page.samplesperpixel > 4
                return bool(is_stack or series.dtype.kind in "fi" or _NO_DATA in page.tags)
        except (OSError, ValueError, IndexError, KeyError):
            return False

    @staticmethod
    def _stack(file: tifffile.TiffFile) -> Any:
        first, *others = file.series
        if others and all(one.shape == first.shape == file.pages.first.shape for one in others):
            pages = list(file.pages)  # They were written one at a time.
            return tifffile.TiffPageSeries(
                pages, (len(pages), *first.shape), first.dtype, "I" + first.axes
            )
        return first

    def read(self, path: Path) -> Contents:
        try:
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                series = self._stack(file)
                if series.is_multifile or None in list(series.pages):
                    raise AbpError(f"{path}: some planes are in other files. Save it as one file.")
                check_size(
                    path, pixels=page.imagelength * page.imagewidth, frames=len(series.pages)
                )
                if series.size * series.dtype.itemsize > LARGEST:
                    raise AbpError(f"{path}: it holds over {LARGEST >> 30} GiB. Save it as .npy.")
                if len(file.series) > 1 and len(series.pages) < len(file.pages):
                    raise AbpError(f"{path}: its pages differ in size. Save each stack by itself.")
                view, kept = _as_pictures(series.asarray(), series.axes)
                marker = page.tags.valueof(_NO_DATA)
        except RuntimeError as error:  # From a codec.
            raise AbpError(f"{path}: it is damaged ({error}). Copy it again.") from error
        values = view.reshape(-1, *view.shape[-kept:])
        no_data = None if marker is None else np.float64(marker)
        if no_data is not None and values.dtype.kind == "f":
            no_data = values.dtype.type(no_data)
        return Contents(values, None if no_data is None else values == no_data, encoding=path)

    def write(self, contents: Contents, path: Path) -> None:
        if contents.encoding is None:
            tifffile.imwrite(path, contents.values, photometric="minisblack")
            return
        with tifffile.TiffFile(contents.encoding) as file:
            series = self._stack(file)
            stored = np.empty(series.shape, series.dtype.newbyteorder(file.byteorder))
            view = _as_pictures(stored, series.axes)[0]
            cleared = clear_of(contents.values, file.pages.first.tags.valueof(_NO_DATA))
            gaps = np.ma.getmaskarray(contents.array)
            view[...] = np.where(gaps, contents.values, cleared).reshape(view.shape)
            if series.dataoffset is not None:  # Only the pixels of a copy change.
                shutil.copyfile(contents.encoding, path)
                with path.open("r+b") as copy:
                    copy.seek(series.dataoffset)
                    copy.write(stored.reshape(-1).view(np.uint8).data)
                return
            # In the file's own order, by which OME's description names them.
            pages = [page.aspage() for page in series.pages]
            planes = stored.reshape(-1, *series.keyframe.shape)
            with tifffile.TiffWriter(
                path, bigtiff=file.is_bigtiff, byteorder=file.byteorder
            ) as writer:
                for index in np.argsort([page.index for page in pages], kind="stable"):
                    writer.write(planes[index], **_manner(pages[index]))


def _manner(page: Any) -> dict[str, Any]:
    """What `TiffWriter.write` needs to make a page like this one."""
    tags = [
        tag.astuple()
        for tag in page.tags
        if tag.code not in tifffile.TIFF.TAG_FILTERED | _NAMED_TAGS
    ]
    lossless = page.compression in _LOSSLESS
    return {
        "photometric": "rgb" if page.photometric == 6 else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "compression": page.compression if lossless else None,
        "predictor": page.predictor if lossless else None,
        "tile": page.tile,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "description": page.description.encode() or None,
        "software": page.software.encode() or None,
        "metadata": None,
        "extratags": tags,
    }


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"tiff": Tiff}
