"""Sound files."""

import io
from pathlib import Path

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


class Sound(Format):
    """Whatever libsndfile or ffmpeg decodes. A recovery is written as floats."""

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
                samples = file.read(count, "float32", always_2d=True)
                tags = Tags(file.copy_metadata())
                return Contents(samples, facts={"rate": rate}, encoding=tags)
        except soundfile.SoundFileError as error:
            if path.suffix.lower() == ".wav":  # ffmpeg would misread its rarer sizes of sample.
                raise AbpError(f"{path}: {_DAMAGED}") from error
        return _decoded(path)

    def write(self, contents: Contents, path: Path) -> None:
        import soundfile

        samples = contents.values
        suffix = path.suffix.lower()
        exact = suffix == ".wav" and not contents.is_sample
        subtype = "FLOAT" if exact else _SUBTYPES.get(suffix)
        rate = contents.facts["rate"]
        samples = samples if exact else samples.clip(-1, 1)
        try:
            buffer, kind = io.BytesIO(), suffix[1:]  # Its encoders do not all notice a full disk.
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
