"""PNG with 16 bits of each colour, which Pillow lacks, with imagecodecs or without it."""

import io
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Array = NDArray[Any]
LEVEL = 3  # More compression takes several times as long, and saves a few percent.
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # By the number of channels.


def encode(pixels: Array) -> bytes:
    """The file for [height, width] pixels of 8 or 16 bits, with up to four channels last."""
    try:
        import imagecodecs
    except ModuleNotFoundError:
        return _unfiltered(pixels)
    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=LEVEL))


def decode(content: bytes) -> Array:
    """The pixels of a file that has 16 bits, or one transparent shade."""
    try:
        import imagecodecs
    except ModuleNotFoundError:
        if "transparency" in Image.open(io.BytesIO(content), formats=["PNG"]).info:
            raise
        return _by_halves(content)
    return np.asarray(imagecodecs.png_decode(content))


def _chunk(name: bytes, content: bytes) -> bytes:
    return (
        struct.pack(">I", len(content))
        + name
        + content
        + struct.pack(">I", zlib.crc32(name + content))
    )


def _unfiltered(pixels: Array) -> bytes:
    height, width, channels = np.atleast_3d(pixels).shape
    header = struct.pack(
        ">2I5B", width, height, 8 * pixels.itemsize, _COLOUR_TYPES[channels], 0, 0, 0
    )
    big_endian = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
    rows = big_endian.reshape(height, -1).view(np.uint8)
    packed = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes(), LEVEL)  # Each has filter 0.
    return _SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", packed) + _chunk(b"IEND", b"")


def _by_halves(content: bytes) -> Array:
    """Pillow keeps the high byte of each value. Told the other byte order, it keeps the low one."""

    def read(layout: str) -> Array:
        with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
            tile: Any = image.tile[0]  # A plain tuple before Pillow 11.
            is_named = hasattr(tile, "_replace")
            tile = tile._replace(args=layout) if is_named else (*tile[:3], layout)
            image.tile = [tile]
            return np.asarray(image).astype(np.uint16)

    colour_type = content[25]
    if colour_type == _COLOUR_TYPES[1]:
        return np.asarray(Image.open(io.BytesIO(content), formats=["PNG"])).astype(np.uint16)
    if colour_type == _COLOUR_TYPES[2]:  # Its four bytes are read as four channels.
        halves = read("RGBA")
        return halves[..., ::2] << 8 | halves[..., 1::2]
    mode = "RGB" if colour_type == _COLOUR_TYPES[3] else "RGBA"
    return read(f"{mode};16B") << 8 | read(f"{mode};16L")
