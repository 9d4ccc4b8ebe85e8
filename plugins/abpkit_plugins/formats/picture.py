"""Read and write one picture."""

import io
import logging
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import imageio.v3 as imageio
import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats import _png

Array = NDArray[Any]
_LOSSY = (".jpg", ".jpeg", ".webp")
_PNG_HEADER = 33  # Bytes.
_SAMPLE_MARK = "abpkit sample"
_NEVER_OPENED = {"EPS", "WMF"}  # Pillow would hand these to another program to run.
_NOT_READ = (".heic", ".heif", ".jxl", ".cr3", ".raf", ".dcm")  # Claimed, to be named as left out.
_SURE_SIGNATURES = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")

# Else libpng's remarks on good files, such as interlaced ones, would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """A picture file, known by its content. Whatever goes wrong with it is `AbpError`."""
    Image.init()
    formats = [name for name in Image.ID if name not in _NEVER_OPENED]
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(path, formats=formats)
        with image:
            yield image
    except Image.DecompressionBombError as error:
        check_size(path, pixels=2 * (Image.MAX_IMAGE_PIXELS or 0) + 1)
        raise AbpError(f"{path}: {error} Make it smaller.") from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError) as error:
        raise AbpError(
            f"{path}: it is damaged, or in a format that is not read. Save it again as PNG or JPEG."
        ) from error


def pixels_of(image: Image.Image, where: object) -> Array:
    """Grey or RGB, and perhaps alpha, from any of Pillow's modes."""
    if image.mode.startswith("I"):
        pixels = np.asarray(image)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise AbpError(
                f"{where}: its values do not fit in 16 unsigned bits, so their range is unknown. "
                "Scale them to 0 to 65535."
            )
        return pixels.astype(np.uint16)
    if image.mode != "F":
        grey = image.mode in ("1", "L", "LA")
        image = image.convert(("L" if grey else "RGB") + "A" * image.has_transparency_data)
    return np.asarray(image)


def _beyond_pillow(image: Image.Image, path: Path) -> Array | None:
    """The pixels where Pillow would drop the low 8 of 16 bits, or miss a transparent shade."""
    if image.format == "PNG":
        with path.open("rb") as file:
            depth = file.read(25)[24]
        if depth == 16 or (depth < 8 and image.mode != "P" and image.has_transparency_data):
            return _png.decode(path.read_bytes())
    if image.format == "TIFF" and image.mode in ("RGB", "RGBA"):
        tags = image.getexif()
        if 16 in np.atleast_1d(tags.get(ExifTags.Base.BitsPerSample, 8)):
            import imagecodecs

            pixels = np.asarray(imagecodecs.tiff_decode(path.read_bytes()))
            planar = tags.get(ExifTags.Base.PlanarConfiguration) == 2
            return (np.moveaxis(pixels, 0, -1) if planar else pixels)[..., : len(image.mode)]
    return None


def _upright(pixels: Array, orientation: object) -> Array:
    """Undo one of the eight orientations of EXIF."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


@dataclass(frozen=True)
class Metadata:
    """What a picture's result should keep. lost: what it cannot."""

    options: dict[str, Any]
    text: dict[str, str]
    lost: str = ""

    @classmethod
    def of(cls, image: Image.Image) -> "Metadata":
        options = {key: image.info[key] for key in ("icc_profile", "dpi") if image.info.get(key)}
        if image.format != "TIFF" and (
            exif := image.getexif()
        ):  # A TIFF's tags describe its pixels.
            exif.pop(ExifTags.Base.Orientation, None)
            with suppress(struct.error, TypeError, ValueError):
                options["exif"] = exif.tobytes()
        lost = ""
        if image.mode in ("CMYK", "LAB"):
            options.pop("icc_profile", None)
            lost = f"{image.mode} pictures come back in RGB, without their colour profiles."
        return cls(options, dict(getattr(image, "text", {})), lost)

    def png_chunks(self) -> bytes:
        """As Pillow writes them between a PNG's header and its pixels."""
        text = PngImagePlugin.PngInfo()
        buffer = io.BytesIO()
        for key, value in self.text.items():
            text.add_text(key, value)
        Image.new("L", (1, 1)).save(buffer, "PNG", pnginfo=text, **self.options)
        return buffer.getvalue()[_PNG_HEADER : buffer.getvalue().rindex(b"IDAT") - 4]


class Picture(Format):
    """Whatever Pillow opens, known by its content, and with all 16 bits where it has them."""

    holds = "pictures"
    writes_back = False
    longest = MappingProxyType({".webp": 16383, ".jpg": 65500, ".jpeg": 65500, ".gif": 65535})
    suffixes = (
        *(".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"),
        *(".pgm", ".ppm", ".pbm", ".pnm", ".avif", ".jp2", ".tga"),
    )

    def recognises(self, path: Path) -> bool:
        if path.suffix.lower() in _NOT_READ:
            return True
        try:
            with opened(path) as image:
                return image.format in _SURE_SIGNATURES
        except AbpError:
            return False

    def read(self, path: Path) -> Contents:
        """The first picture in a file, the right way up."""
        with warnings.catch_warnings(action="ignore"), opened(path) as image:
            frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # Thumbnails.
            tags = dict(image.getexif())
            if (pixels := _beyond_pillow(image, path)) is not None:
                pixels = _upright(pixels, tags.get(ExifTags.Base.Orientation))
            else:
                image.load()
                ImageOps.exif_transpose(image, in_place=True)
                pixels = pixels_of(image, path)
            marked = tags.get(ExifTags.Base.Software) == _SAMPLE_MARK
            marked |= image.info.get("comment") == _SAMPLE_MARK.encode()
            return Contents(
                pixels, facts={"frames": frames}, encoding=Metadata.of(image), is_sample=marked
            )

    def write(self, contents: Contents, path: Path) -> None:
        pixels = contents.values
        suffix = path.suffix.lower()
        kept = contents.encoding if isinstance(contents.encoding, Metadata) else None
        if kept and kept.lost:
            warnings.warn(kept.lost, AbpWarning, stacklevel=1)
        if suffix == ".png" and (kept or pixels.dtype == np.uint16):
            plain = _png.encode(pixels)
            chunks = kept.png_chunks() if kept else b""
            path.write_bytes(plain[:_PNG_HEADER] + chunks + plain[_PNG_HEADER:])
            return
        options: dict[str, Any] = (
            {"quality": 95} if suffix in _LOSSY else {"compress_level": _png.LEVEL}
        )
        if contents.is_sample:
            exif = Image.Exif()
            exif[ExifTags.Base.Software] = _SAMPLE_MARK
            options |= {"exif": exif.tobytes(), "comment": _SAMPLE_MARK}
        # Pillow's encoders do not all notice a full disk.
        path.write_bytes(
            imageio.imwrite("<bytes>", pixels, plugin="pillow", extension=suffix, **options)
        )


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"picture": Picture}
