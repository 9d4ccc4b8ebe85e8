"""Sound files."""

from pathlib import Path

import soundfile

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl

_SUBTYPES = {".wav": "PCM_24", ".flac": "PCM_24"}
_BLOCK = 2**15  # The Vorbis encoder crashes on a long one.


class Sound(Format):
    """Whatever libsndfile decodes. A recovery is written as floats, which lose nothing."""

    holds = "sounds"
    writes_back = False
    suffixes = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au")

    def read(self, path: Path) -> Contents:
        try:
            with soundfile.SoundFile(path) as file:
                count, rate = file.frames, file.samplerate
                check_size(path, samples=count * file.channels, seconds=count / rate)
                return Contents(file.read(count, "float32", always_2d=True), facts={"rate": rate})
        except soundfile.SoundFileError as error:
            raise AbpError(
                f"{path}: it is damaged, or not a sound. Save it again as WAV or FLAC."
            ) from error

    def write(self, contents: Contents, path: Path) -> None:
        samples, suffix = contents.values, path.suffix.lower()
        exact = suffix == ".wav" and not contents.is_sample
        subtype, rate = "FLOAT" if exact else _SUBTYPES.get(suffix), contents.facts["rate"]
        samples = samples if exact else samples.clip(-1, 1)
        try:
            with soundfile.SoundFile(path, "w", rate, samples.shape[1], subtype) as file:
                for start in range(0, len(samples), _BLOCK):
                    file.write(samples[start : start + _BLOCK])
        except soundfile.SoundFileError as error:
            raise AbpError(f"cannot write it ({error}). Try a .wav file.") from error


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"sound": Sound}
