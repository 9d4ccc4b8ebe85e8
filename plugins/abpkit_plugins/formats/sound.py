"""Sound files."""

import io
import shutil
from pathlib import Path
from typing import BinaryIO

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._container import decoding

_SUBTYPES = {".wav": "PCM_24", ".flac": "PCM_24"}
_FOR_FFMPEG = (
    ".m4a",
    ".m4b",
    ".aac",
    ".wma",
    ".mka",
    ".weba",
    ".ac3",
    ".amr",
    ".caf",
    ".wv",
    ".mp2",
)
# Each depth's type in memory, and the step between its values there.
_LOSSLESS = {
    "PCM_U8": ("int16", 256),
    "PCM_S8": ("int16", 256),
    "PCM_16": ("int16", 1),
    "PCM_24": ("int32", 256),
    "PCM_32": ("int32", 1),
    "FLOAT": ("float32", 0),
    "DOUBLE": ("float64", 0),
}
_CONTAINERS = ("WAV", "WAVEX", "RF64", "FLAC", "AIFF", "AU")
_DAMAGED = "it is damaged, or not a sound. Save it again as WAV or FLAC."
_BLOCK = 2**15  # The Vorbis encoder crashes on a long one.


class Tags(dict[str, str]):
    """A title, an artist and the like, by libsndfile's names."""


def _decoded(path: Path) -> Contents:
    import av

    with decoding(path, _DAMAGED) as file:
        audio = file.streams.audio[0]
        rate = audio.rate
        seconds = (file.duration or 1e6) / 1e6
        parts = []
        count = 0
        check_size(path, samples=round(seconds * rate * audio.channels), seconds=seconds)
        floats = av.AudioResampler("fltp")
        for frame in file.decode(audio):
            parts += [part.to_ndarray().T for part in floats.resample(frame)]
            check_size(path, samples=(count := count + frame.samples * audio.channels))
        tags = Tags(
            {
                key: x
                for key, x in file.metadata.items()
                if key in ("title", "artist", "album", "comment")
            }
        )
    return Contents(np.concatenate(parts), facts={"rate": rate}, encoding=tags)


def _start_of_the_samples(file: BinaryIO) -> int | None:
    """In a RIFF file, which is a list of chunks that each have a name and a size."""
    if file.read(12)[:4] not in (b"RIFF", b"RF64"):
        return None
    while len(header := file.read(8)) == 8:
        if header[:4] == b"data":
            return file.tell()
        size = int.from_bytes(header[4:], "little")
        file.seek(size + size % 2, io.SEEK_CUR)
    return None


def _written_into_a_copy(contents: Contents, path: Path) -> bool:
    """Write a WAV file's samples into a copy of it, so that its cues and other chunks are kept."""
    import soundfile

    facts = contents.facts
    with facts["source"].open("rb") as file:
        start = _start_of_the_samples(file)
    if start is None:
        return False
    shutil.copyfile(facts["source"], path)
    with path.open("r+b") as file:
        file.seek(start)
        for first in range(0, len(contents.values), 32 * _BLOCK):
            buffer = io.BytesIO()
            block = contents.values[first : first + 32 * _BLOCK]
            soundfile.write(buffer, block, facts["rate"], facts["subtype"], "LITTLE", "RAW")
            file.write(buffer.getbuffer())
    return True


class Sound(Format):
    """Whatever libsndfile or ffmpeg decodes. A lossless file is written back at its own depth."""

    holds = "sounds"
    writes_back = False
    suffixes = (
        ".wav",
        ".flac",
        ".ogg",
        ".oga",
        ".opus",
        ".mp3",
        ".aif",
        ".aiff",
        ".au",
        *_FOR_FFMPEG,
    )

    def read(self, path: Path) -> Contents:
        import soundfile

        try:
            with soundfile.SoundFile(path) as file:
                count = file.frames
                rate = file.samplerate
                check_size(path, samples=count * file.channels, seconds=count / rate)
                facts = {"rate": rate}
                dtype = "float32"
                if file.subtype in _LOSSLESS and file.format in _CONTAINERS:
                    dtype, step = _LOSSLESS[file.subtype]
                    facts |= {"subtype": file.subtype, "container": file.format, "step": step}
                    facts["source"] = path
                samples = file.read(count, dtype, always_2d=True)
                return Contents(samples, facts=facts, encoding=Tags(file.copy_metadata()))
        except soundfile.SoundFileError as error:
            if path.suffix.lower() == ".wav":  # ffmpeg would misread its rarer sizes of sample.
                raise AbpError(f"{path}: {_DAMAGED}") from error
        return _decoded(path)

    def write(self, contents: Contents, path: Path) -> None:
        import soundfile

        samples = contents.values
        if "source" in contents.facts and _written_into_a_copy(contents, path):
            return
        suffix = path.suffix.lower()
        exact = suffix == ".wav" and not contents.is_sample
        subtype = "FLOAT" if exact else _SUBTYPES.get(suffix)
        rate = contents.facts["rate"]
        if "subtype" in contents.facts:
            exact, subtype = True, contents.facts["subtype"]
        samples = samples if exact else samples.clip(-1, 1)
        kind = contents.facts.get("container", suffix[1:])
        try:
            buffer = io.BytesIO()  # Its encoders do not all notice a full disk.
            with soundfile.SoundFile(
                buffer, "w", rate, samples.shape[1], subtype, format=kind
            ) as file:
                for name, text in (
                    contents.encoding.items() if isinstance(contents.encoding, Tags) else ()
                ):
                    setattr(file, name, text)
                for start in range(0, len(samples), _BLOCK):
                    file.write(samples[start : start + _BLOCK])
        except soundfile.SoundFileError as error:
            raise AbpError(f"cannot write it ({error}). Try a .wav file.") from error
        path.write_bytes(buffer.getbuffer())


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"sound": Sound}
