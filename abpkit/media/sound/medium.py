"""One recording, cut into equal segments at the model's sample rate."""

import math
from dataclasses import dataclass
from pathlib import Path

import soundfile
import soxr
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import plots, sheets
from abpkit.media.arrays import Array, as_array, is_array, to_tensor
from abpkit.media.base import Facts, Medium, Request, Signals, Source, describe, numbered
from abpkit.media.folders import find_file
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing
from abpkit.runtime.limits import check_sound

HIGHEST_RATE = 22050  # By default. Little of a sound texture lies above 11 kHz.
SEGMENT_SECONDS = 6
_SUBTYPES = {".wav": "PCM_24", ".flac": "PCM_24"}


def resample(sound: Tensor, rate: float, new_rate: float, length: int) -> Tensor:
    """[channels, length] at another rate."""
    if rate != new_rate:
        sound = torch.from_numpy(soxr.resample(sound.T.contiguous().numpy(), rate, new_rate)).T
    return functional.pad(sound, (0, length - sound.shape[1]))


def _stretch(gaps: Tensor, length: int) -> Tensor:
    return functional.interpolate(gaps[None].float(), length, mode="area")[0] > 0


def _with_channels(sound: Tensor, channels: int) -> Tensor:
    return sound if len(sound) == channels else sound.mean(0, keepdim=True).expand(channels, -1)


def write_sound(sound: Tensor, path: Path, rate: int, exact: bool = False) -> None:
    """Write [channels, samples] in the format of the path's extension; with `exact`, as floats."""
    subtype = "FLOAT" if exact else _SUBTYPES.get(path.suffix.lower())
    samples = (sound if exact else sound.clamp(-1, 1)).T
    with replacing(path) as draft:
        try:
            with soundfile.SoundFile(draft, "w", rate, len(sound), subtype) as file:
                for block in samples.split(2**15):  # The Vorbis encoder crashes on a long one.
                    file.write(block.numpy())
        except soundfile.SoundFileError as error:
            raise AbpError(f"{path}: cannot write it ({error}). Try a .wav file.") from error


@dataclass
class Recording(Signals):
    """The segments of one sound, whose result is one WAV file."""

    original: Example
    length: int  # At the model's rate.

    def _joined(self, results: Stack, observed: Stack | None) -> Tensor:
        def join(segments: Tensor) -> Tensor:
            return segments.movedim(0, 1).flatten(1)[:, : self.length]

        original, rates = self.original.values, (self.facts["model_rate"], self.facts["rate"])
        sound = resample(join(results[:]), *rates, original.shape[1])
        if observed is None:
            return sound
        gaps = original.isnan()
        if not gaps.any():
            gaps = _stretch(~join(observed[:]), original.shape[1]).any(0)
        return original.where(~gaps, _with_channels(sound, len(original)))

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        return self._joined(results, observed).T.numpy()

    def paths(self, folder: Path) -> list[Path]:
        return [folder / f"{self.original.name}.wav"]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        sound = self._joined(results, observed)
        write_sound(sound, self.paths(folder)[0], self.facts["rate"], exact=True)


def _load(source: Source, request: Request) -> tuple[Array, int]:
    """[samples, channels] and the rate."""
    if is_array(source):
        array = as_array(source)
        if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > 8):
            raise AbpError(f"{describe(source)}: it is not a sound. Give [samples, channels].")
        array, rate = array.reshape(len(array), -1), request.settings.sample_rate or HIGHEST_RATE
        check_sound(len(array), array.shape[1], rate, describe(source))
        if array.dtype.kind in "iu":
            array = array / 2 ** (8 * array.itemsize - 1) - (array.dtype.kind == "u")
        return array, rate
    try:
        with soundfile.SoundFile(source) as file:
            check_sound(file.frames, file.channels, file.samplerate, source)
            samples = file.read(file.frames, dtype="float32", always_2d=True)
            check_sound(len(samples), file.channels, file.samplerate, source)  # If it is cut short.
            return samples, file.samplerate
    except soundfile.SoundFileError as error:
        raise AbpError(
            f"{source}: it is damaged, or not a sound. Save it again as WAV or FLAC."
        ) from error


class Sound(Medium):
    """A sound texture."""

    noun = "segment"
    axes = 1
    suffixes = (".wav", ".flac", ".ogg", ".mp3")

    def read(self, source: Source, request: Request) -> Signals:
        if isinstance(source, Path) and not is_array(source):
            source = find_file(source, "sounds")
        where, files = describe(source), [source] if isinstance(source, Path) else []
        samples, rate = _load(source, request)
        example = Example(files[0].stem if files else "sound", to_tensor(samples, where).T)
        if (gaps := request.find_gaps(example, where)) is not None:
            example = Example(example.name, example.values.masked_fill(gaps, torch.nan))
        known = example.values.nan_to_num()
        if request.shape is None and known.std(1).max() < 1e-6:
            raise AbpError(f"{where}: it is silent. Give a clip with sound in it.")

        model_rate = request.facts.get("model_rate") or request.settings.sample_rate
        model_rate = model_rate or min(rate, HIGHEST_RATE)
        length = round(len(samples) * model_rate / rate)
        sound = resample(known, rate, model_rate, length)
        if gaps is not None:
            sound = sound.masked_fill(_stretch(gaps, length), torch.nan)
        count = math.ceil(length / (SEGMENT_SECONDS * model_rate))
        channels, each = request.shape or (len(sound), math.ceil(length / count))
        places = torch.arange(math.ceil(length / each) * each).view(-1, each) % length
        segments = _with_channels(sound, channels)[:, places].movedim(1, 0).contiguous()
        facts = {"rate": rate, "model_rate": model_rate}
        return Recording(Stack([segments]), numbered(len(segments)), facts, files, example, length)

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        rates = facts["rate"], facts["model_rate"]
        return all(isinstance(rate, int) and 0 < rate < 2**31 for rate in rates)

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        write_sound(sample, path, facts["rate"])

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        sounds = {label: row[0].mean(0) for label, row in rows.items()}
        peak = max(float(sound.nan_to_num().abs().max()) for sound in sounds.values())
        top = facts["model_rate"] / 2000
        return sheets.labelled(
            {
                f"{label}: waveform, and spectrogram to {top:.3g} kHz": plots.sound(sound, peak)
                for label, sound in sounds.items()
            }
        )
