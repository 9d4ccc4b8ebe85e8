"""One recording, cut into equal segments at the model's sample rate."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import plots, sheets
from abpkit.media.arrays import cast
from abpkit.media.base import Medium, Request, Signals, copy_paths, numbered
from abpkit.media.formats import Contents, Formats
from abpkit.media.schema import Schema
from abpkit.media.sources import Source, describe
from abpkit.media.tensors import to_tensor
from abpkit.network.options import NetworkOptions
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_size
from abpkit.runtime.shard import Shard

HIGHEST_RATE = 22050  # By default. Little of a sound texture lies above 11 kHz.
SEGMENT_SECONDS = 6


def resample(sound: Tensor, rate: float, new_rate: float, length: int) -> Tensor:
    """A sound at another rate, as [channels, length]."""
    if rate != new_rate:
        import soxr

        sound = torch.from_numpy(soxr.resample(sound.T.contiguous().numpy(), rate, new_rate)).T
    return functional.pad(sound, (0, length - sound.shape[1]))


def _stretch(gaps: Tensor, length: int) -> Tensor:
    return functional.interpolate(gaps[None].float(), length, mode="area")[0] > 0


def _with_channels(sound: Tensor, channels: int) -> Tensor:
    return sound if len(sound) == channels else sound.mean(0, keepdim=True).expand(channels, -1)


def _join(segments: Tensor) -> Tensor:
    return segments.movedim(0, 1).flatten(1)


def _coding(array: Array) -> tuple[int, bool]:
    """Full scale, and the offset in units of it."""
    return 2 ** (8 * array.itemsize - 1) if array.dtype.kind in "iu" else 1, array.dtype.kind == "u"


@dataclass(frozen=True, kw_only=True)
class SoundOptions(NetworkOptions):
    """The rate at which a sound is modelled, which is also that of one given as an array."""

    sample_rate: int | None = None


@dataclass(frozen=True)
class SoundSchema(Schema):
    """The rates of the recording and of the model, and its length in samples and in segments."""

    rate: int
    model_rate: int
    samples: int = 1
    segments: int | None = None

    def fits(self, shape: tuple[int, ...]) -> bool:
        return all(0 < number < 2**31 for number in (self.rate, self.model_rate, self.samples))

    def arrange(self, signals: Tensor) -> Array:
        sound = _join(signals)
        length = round(sound.shape[1] * self.rate / self.model_rate)
        if len(signals) == self.segments:  # The recording did not fill its last one.
            length = min(length, self.samples)
        return resample(sound, self.model_rate, self.rate, length).T.numpy()


@dataclass
class Recording(Signals[SoundSchema]):
    """The segments of one sound, whose result is one WAV file."""

    original: Example
    length: int  # At the model's rate.
    contents: Contents
    formats: Formats

    def _joined(self, results: Stack, observed: Stack | None) -> Tensor:
        original = self.original.values
        rates = (self.schema.model_rate, self.schema.rate)
        sound = resample(_join(results[:])[:, : self.length], *rates, original.shape[1])
        if observed is None:
            return sound
        gaps = original.isnan()
        if not gaps.any():
            gaps = _stretch(~_join(observed[:])[:, : self.length], original.shape[1]).any(0)
        return original.where(~gaps, _with_channels(sound, len(original)))

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        return self._joined(results, observed).T.numpy()

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        copies = copy_paths(self.files, folder, "sounds", self.formats) if filled else []
        return [folder / f"{self.original.name}.wav", *copies]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        wave, *copies = self.paths(folder, bool(observed))
        self.formats.write(
            Contents(
                self.restore(results, observed),
                None,
                {"rate": self.schema.rate},
                self.contents.encoding,
            ),
            wave,
            "sounds",
        )
        for path in copies:
            copy = replace(self.contents, values=self.as_given(results, observed), missing=None)
            self.formats.write(copy, path, "sounds", like=self.files[0])

    def as_given(self, results: Stack, observed: Stack | None) -> Array:
        sound = self.restore(results, observed)
        array = self.contents.array
        scale, offset = _coding(array)
        kept = sound == self.original.values.T.numpy()
        new = cast((sound + offset) * scale, array.dtype).reshape(array.shape)
        return np.where(kept.reshape(array.shape), array, new)


class Sound(Medium):
    """A sound texture."""

    schema = SoundSchema
    noun = "segment"
    axes = 1
    marks_its_gaps = True
    suffixes = (".wav", ".flac", ".ogg", ".mp3")

    def read(self, source: Source, request: Request[SoundOptions, SoundSchema]) -> Signals:
        contents, files = request.open(source, "sounds")
        array = contents.array
        where = describe(files[0] if files else source)
        if array.ndim not in (1, 2) or (request.is_array(source) and array[0].size > 8):
            raise AbpError(f"{where}: it is not a sound. Give [samples, channels].")
        rate = int(contents.facts.get("rate") or request.options.sample_rate or HIGHEST_RATE)
        check_size(where, samples=array.size, seconds=len(array) / rate)
        scale, offset = _coding(array)
        samples = to_tensor(array.reshape(len(array), -1) / scale - offset, where)
        example = Example(files[0].stem if files else "sound", samples.T)
        if (blanked := request.gaps.blanked(example, where)) is not None:
            example = Example(example.name, blanked)
        known = example.values.nan_to_num()
        if request.shape is None and known.std(1).max() < 1e-6:
            raise AbpError(f"{where}: it is silent. Give a clip with sound in it.")

        model_rate = request.schema.model_rate if request.schema else request.options.sample_rate
        model_rate = model_rate or min(rate, HIGHEST_RATE)
        length = round(len(samples) * model_rate / rate)
        sound = resample(known, rate, model_rate, length)
        if blanked is not None:
            sound = sound.masked_fill(_stretch(blanked.isnan(), length), torch.nan)
        count = math.ceil(length / (SEGMENT_SECONDS * model_rate))
        channels, each = request.shape or (len(sound), math.ceil(length / count))
        places = torch.arange(math.ceil(length / each) * each).view(-1, each) % length
        segments = _with_channels(sound, channels)[:, places].movedim(1, 0).contiguous()
        schema = SoundSchema(rate, model_rate, len(samples), len(segments))
        names = numbered(len(segments))
        shard = Shard.dealt(len(segments))
        way_back = example, length, contents, request.formats
        return Recording(Stack([segments]), names, schema, files, shard, *way_back)

    def write(self, sample: Tensor, path: Path, schema: SoundSchema, formats: Formats) -> None:
        formats.write(
            Contents(sample.T.numpy(), facts={"rate": schema.rate}, is_sample=True), path, "sounds"
        )

    def preview(self, rows: dict[str, Tensor], schema: SoundSchema) -> Image.Image:
        sounds = {label: row[0].mean(0) for label, row in rows.items()}
        peak = max(float(sound.nan_to_num().abs().max()) for sound in sounds.values())
        top = schema.model_rate / 2000
        return sheets.labelled(
            {
                f"{label}: waveform, and spectrogram to {top:.3g} kHz": plots.sound(sound, peak)
                for label, sound in sounds.items()
            }
        )
