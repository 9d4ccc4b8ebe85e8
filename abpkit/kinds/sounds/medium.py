"""One recording, cut into equal segments: all of it, or only what lies around its gaps."""

from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.kinds.sounds.excerpts import read_excerpts, refuse_silence, samples_of, segments_of
from abpkit.kinds.sounds.recording import Recording, stretch
from abpkit.kinds.sounds.schema import SoundOptions, SoundSchema, resample
from abpkit.media import plots, sheets
from abpkit.media.base import Medium, Request, Signals, numbered
from abpkit.media.formats import Contents, Formats
from abpkit.media.sources import Source, describe
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_size
from abpkit.runtime.shard import Shard

HIGHEST_RATE = 22050  # By default. Little of a sound texture lies above 11 kHz.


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
        name = files[0].stem if files else "sound"
        if request.options.mends:
            return read_excerpts(contents, files, rate, request, where)
        example = Example(name, samples_of(array, where))
        if (blanked := request.gaps.blanked(example, where)) is not None:
            example = Example(name, blanked)
        known = example.values.nan_to_num()
        if request.shape is None:
            refuse_silence(known, where)

        model_rate = request.schema.model_rate if request.schema else request.options.sample_rate
        model_rate = model_rate or min(rate, HIGHEST_RATE)
        length = round(len(array) * model_rate / rate)
        sound = resample(known, rate, model_rate, length)
        if blanked is not None:
            sound = sound.masked_fill(stretch(blanked.isnan(), length), torch.nan)
        segments = segments_of(sound, model_rate, request.shape)
        schema = SoundSchema(rate, model_rate, len(array), len(segments))
        described = Stack([segments]), numbered(len(segments)), schema, files
        way_back = contents, request.formats, example.values.isnan(), length
        return Recording(*described, Shard.dealt(len(segments)), *way_back)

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
