"""Pictures at their own size and in their own units, whose results are floats."""

import itertools
import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.kinds.scans.camera import Cameras
from abpkit.kinds.scans.framing import Frame
from abpkit.kinds.scans.raw import read_raw
from abpkit.kinds.scans.schema import ScanRequest, ScanSchema, unfolded
from abpkit.media import sheets
from abpkit.media.arrays import cast
from abpkit.media.base import Medium, Readings, Signals, blank, numbered, shard_names
from abpkit.media.folders import find_files, holds, name_files
from abpkit.media.formats import Contents, Formats
from abpkit.media.masks import masks_among
from abpkit.media.pixels import white_of
from abpkit.media.sources import Source, describe
from abpkit.media.tensors import to_tensor
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Shard
from abpkit.validation.withholding import spaced

SCAN_SIDES = (8, 2048)
SCAN_VALUES = 2**31
TRIED_PICTURES = 8  # Of a file, for its camera's noise.
ANY_TIFF = Path(os.devnull, "any.tif")  # It stands for the format of stacks, which keeps all tags.
FEW_SHADES = 100  # A picture file with no higher value comes back as floats, not rounded.

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Piece:
    """One file of DATA, or all of an array. name: its result's.

    count: of its examples, or () if it has no such axis. dtype, alpha: those of a picture file.
    """

    name: str
    count: tuple[int, ...]
    has_channels: bool = False
    dtype: np.dtype[np.generic] | None = None
    alpha: Array | None = None
    camera: Cameras | None = None  # The signals are then its pictures with their noise made even.
    tiff: tuple[Path, Contents] | None = None  # The file and its contents, but for the pixels.
    frame: Frame = field(default_factory=Frame)


@dataclass
class ScanSet(Signals[ScanSchema]):
    formats: Formats
    pieces: list[Piece] = field(default_factory=list)

    def stand_for(self, readings: Readings) -> None:
        self.files = readings.files
        has_channels = self.values.row_shape[0] > 1 + self.schema.complex
        names = [f"{name}.npy" for name in _stems(readings.files)]
        self.schema = replace(self.schema, scale=readings.facts.get("unit", self.schema.scale))
        frame = Frame.of(readings.facts)
        pairs = zip(names, readings.counts, strict=True)
        self.pieces = [Piece(name, count, has_channels, frame=frame) for name, count in pairs]

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        return np.concatenate([part for _, parts in self._parts(results) for part in parts])

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array:
        return np.concatenate([part for _, parts in self._parts(spread, True) for part in parts])

    def _parts(
        self, stack: Stack, is_spread: bool = False
    ) -> Iterator[tuple[Piece, Iterator[Array]]]:
        """Each piece's [pictures, H, W, channels] in its own units, a few at a time."""

        def restored(rows: slice, piece: Piece) -> Array:
            camera = piece.camera
            signals = stack[rows]
            if camera and is_spread:
                assert self.results
                signals = camera.restored_spread(signals, self.results[rows])
            elif camera:
                signals = camera.restored(signals)
            values = piece.frame.applied(self.schema.arrange(signals))
            return np.abs(values) if is_spread else values

        first = 0
        for piece in self.pieces:
            count = piece.count[0] if piece.count else 1
            own = chunks(count, math.prod(stack.row_shape))
            rows = [slice(first + part.start, first + part.stop) for part in own]
            yield piece, map(partial(restored, piece=piece), rows)
            first += count

    def _results(self, stack: Stack, is_spread: bool = False) -> Iterator[tuple[Piece, Array]]:
        for piece, parts in self._parts(stack, is_spread):
            values = _joined(parts)
            values = values if piece.has_channels else values[..., 0]
            yield piece, values if piece.count else values[0]

    def as_given(self, results: Stack, observed: Stack | None) -> Array:
        return next(self._results(results))[1]

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        return [folder / piece.name for piece in self.pieces]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        for piece, values in self._results(results):
            if piece.dtype is not None:
                values = cast(values, piece.dtype)
            if piece.alpha is not None:
                values = np.dstack([values, piece.alpha.astype(values.dtype)])
            if piece.tiff:
                like, contents = piece.tiff
                copy = replace(contents, values=values.reshape(contents.values.shape), missing=None)
                self.formats.write(copy, folder / piece.name, "arrays", like)
                continue
            kind = "arrays" if piece.dtype is None else "pictures"
            self.formats.write(Contents(values), folder / piece.name, kind)

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        for piece, values in self._results(spread, is_spread=True):
            path = (folder / piece.name).with_suffix(".npy")
            self.formats.write(Contents(values), path, "arrays")


def _joined(parts: Iterator[Array]) -> Array:
    """One array of many parts. They pass through a stack, so many slices lie on disk."""
    first = next(parts)
    stack = Stack(torch.from_numpy(x.view(np.float32)) for x in itertools.chain([first], parts))
    return stack.as_array().view(first.dtype)


def _stems(files: list[Path]) -> list[str]:
    """The names of some files below the folder that holds them all."""
    if not files:
        return ["scans"]
    root = next(x for x in files[0].parents if all(file.is_relative_to(x) for file in files))
    return name_files(files, root)


def _files(source: Source, request: ScanRequest) -> list[Path]:
    if not isinstance(source, Path):
        return []
    kind = (
        "arrays"
        if request.is_array(source) or holds(source, "arrays", request.formats)
        else "pictures"
    )
    files = find_files(source, kind, request.formats, request.gaps.files)
    masks = masks_among(files)
    return [file for file in files if file not in masks]


class ScanFiles(Medium):
    """One array, or a folder of arrays or of pictures that are all of one size."""

    schema = ScanSchema
    noun = "picture"
    axes = 2
    suffixes = (".npy",)
    replicated = True

    def read_measurements(self, source: Source, request: ScanRequest) -> Readings:
        """A file of two axes is one example, and any other holds several."""
        if raw := read_raw(source, request):
            return raw
        files = _files(source, request)
        arrays = [request.formats.read(file, "arrays", real=False).array for file in files]
        arrays = arrays or [np.asanyarray(source)]
        stacks = [array[None] if array.ndim <= 2 else array for array in arrays]
        for file, stack in zip(files, stacks, strict=False):
            _check_alike(stack.shape[1:], stacks[0].shape[1:], file, files[0])
        check_scans(sum(stack.size for stack in stacks), describe(source))
        whole = stacks[0] if len(stacks) == 1 else np.ma.concatenate(stacks)
        return Readings(whole, files, [array.shape[:1] * (array.ndim > 2) for array in arrays])

    def stand_in(self, shape: tuple[int, ...], shard: Shard, request: ScanRequest) -> Signals:
        self._check_shape(shape, request, "DATA")
        schema = request.schema or ScanSchema(complex=shape[0] == 2)
        return ScanSet(blank(shape), shard_names(shard), schema, [], shard, request.formats)

    def _check_shape(self, shape: tuple[int, ...], request: ScanRequest, where: object) -> None:
        size = f"{shape[2]}×{shape[1]}"
        if not self.allows(shape):
            low, high = SCAN_SIDES
            raise AbpError(f"{where}: its pictures are {size}. Give {low} to {high} pixels a side.")
        if request.shape and shape != request.shape:
            raise AbpError(f"{where}: its pictures are not the model's size. Train on it.")
        if request.options.size not in (None, shape[1:]):
            raise AbpError(f"--size: --model scan works at DATA's own size, {size}. Leave it out.")

    def read(self, source: Source, request: ScanRequest) -> Signals:
        files = _files(source, request)
        values = Stack()
        pieces = []
        names = list[str]()
        places: list[Path | None] = [*files] or [None]
        for file, stem in zip(places, _stems(files), strict=True):
            piece, stack, where = *_open(source, file, stem, request), describe(file)
            self._check_shape(shape := (stack.shape[3], *stack.shape[1:3]), request, where)
            _check_alike(shape, values.row_shape or shape, where, places[0])
            check_scans(stack.size + len(values) * stack[0].size, describe(source))
            own = numbered(len(stack)) if piece.count else [stem]
            for rows in chunks(len(stack), stack[0].size):
                part = to_tensor(stack[rows], where).movedim(-1, 1)
                for picture, name in zip(part, own[rows], strict=True):
                    alpha = (
                        None
                        if piece.alpha is None
                        else torch.tensor(piece.alpha[None] / white_of(piece.alpha.dtype))
                    )
                    if (
                        blanked := request.gaps.blanked(Example(name, picture, alpha), where)
                    ) is not None:
                        picture.copy_(blanked)
                values.append(part)
            pieces.append(replace(piece, alpha=None) if request.gaps.reads_alpha else piece)
            names += [f"{stem}/{name}" for name in own] if piece.count and len(files) > 1 else own
        schema = request.schema or ScanSchema(_scale(values, request))
        wants_cameras = bool(request.preparation) and not request.gaps.simulated
        if schema.stabilised or (wants_cameras and not request.schema):
            values, pieces = _stabilised(values, pieces, is_needed=bool(request.schema))
            schema = replace(schema, stabilised=pieces[0].camera is not None)
        if schema.scale != 1:
            values = Stack(part / schema.scale for part in values.parts())
        return ScanSet(
            values, names, schema, files, Shard.dealt(len(names)), request.formats, pieces
        )

    def allows(self, shape: tuple[int, ...]) -> bool:
        low, high = SCAN_SIDES
        return super().allows(shape) and all(low <= side <= high for side in shape[1:])

    def preview(self, rows: dict[str, Tensor], schema: ScanSchema) -> Image.Image:
        if schema.complex:
            rows = {label: unfolded(row, schema.layers) for label, row in rows.items()}
            rows = {label: row.norm(dim=1, keepdim=True) for label, row in rows.items()}
        rows = {label: row[:, : 3 if row.shape[1] > 2 else 1] for label, row in rows.items()}
        shades = rows["recovered"].flatten().sort().values
        black = shades[len(shades) // 1000]
        white = shades[-1 - len(shades) // 1000]
        width = (white - black).clamp(min=1e-30)
        shown = {
            k: 8 * x / width if k == "spread" else (x - black) / width for k, x in rows.items()
        }
        return sheets.labelled({label: sheets.strip(row) for label, row in shown.items()})


def _stabilised(values: Stack, pieces: list[Piece], is_needed: bool) -> tuple[Stack, list[Piece]]:
    """The values with each file's noise made even. If all is even, that is done only if needed."""
    counts = [piece.count[0] if piece.count else 1 for piece in pieces]
    ranges = [
        torch.arange(count) + end - count
        for count, end in zip(counts, itertools.accumulate(counts), strict=True)
    ]
    samples = (values[rows[spaced(len(rows), TRIED_PICTURES)]] for rows in ranges)
    cameras = [Cameras.of(sample.numpy()) for sample in samples]
    if not is_needed and (None in cameras or all(x and x.is_plain for x in cameras)):
        return values, pieces
    stabilised = Stack()
    for piece, camera, rows in zip(pieces, cameras, ranges, strict=True):
        if camera is None:
            raise AbpError(f"{piece.name}: it is too small for its noise to be told. Give more.")
        log.info(f"{Path(piece.name).stem}: its noise has {camera}.")
        for part in chunks(len(rows), math.prod(values.row_shape)):
            stabilised.append(camera.stabilised(values[rows[part]]))
    log.info("The noise is made even and white, and the scores are in its standard deviations.")
    return stabilised, [replace(x, camera=y) for x, y in zip(pieces, cameras, strict=True)]


def _open(
    source: Source, file: Path | None, stem: str, request: ScanRequest
) -> tuple[Piece, Array]:
    """A file's piece, and its pictures as [count, height, width, channels]."""
    if file and file.suffix.lower() in (".tif", ".tiff") and not request.gaps.reads_alpha:
        like = file if request.is_array(file) else ANY_TIFF
        contents = request.formats.read(file, "arrays", like=like)
        stack = contents.array if contents.array.ndim == 4 else contents.array[..., None]
        if not request.gaps.simulated and stack.ndim == 4:
            outline = replace(contents, values=np.broadcast_to(0, contents.values.shape))
            piece = Piece(stem + file.suffix, stack.shape[:1], True, stack.dtype)
            return replace(piece, tiff=(like, outline)), stack
    if file and not request.is_array(file):
        pixels = np.atleast_3d(request.formats.read(file, "pictures").array)
        alpha = pixels[..., -1] if pixels.shape[2] in (2, 4) else None
        pixels = pixels if alpha is None else pixels[..., :-1]
        rounded = pixels.dtype.kind == "u" and pixels.max() >= FEW_SHADES
        name, dtype = (f"{stem}.png", pixels.dtype) if rounded else (f"{stem}.npy", None)
        return Piece(name, (), pixels.shape[2] > 1, dtype, alpha), pixels[None]
    array = request.open(file or source, "arrays")[0].array
    if array.ndim not in (2, 3, 4):
        raise AbpError(
            f"{describe(file)}: an array of shape {array.shape} is not pictures. "
            "Give [count, height, width] or [count, height, width, channels]."
        )
    stack = array[None] if array.ndim == 2 else array
    piece = Piece(
        stem + (file.suffix if file else ".npy"),
        array.shape[:1] * (array.ndim > 2),
        array.ndim == 4,
    )
    return piece, stack if array.ndim == 4 else stack[..., None]


def _check_alike(
    shape: tuple[int, ...], first: tuple[int, ...], file: object, other: object
) -> None:
    if shape != first:
        raise AbpError(f"{file}: its shape is not that of {other}. Fill each size by itself.")


def _scale(values: Stack, request: ScanRequest) -> float:
    """Clean pictures for a trial are put on [0, 1], so that its options mean one thing."""
    peak = max(float(part.nan_to_num().abs().max()) for part in values.parts())
    if not request.gaps.simulated or peak <= 1:
        return 1.0
    log.info(f"For the trial and its scores, the pictures are divided by their peak, {peak:g}.")
    return peak


def check_scans(values: int, where: object) -> None:
    if values > SCAN_VALUES:
        raise AbpError(f"{where}: it has over {SCAN_VALUES:,} values. Split it.")
