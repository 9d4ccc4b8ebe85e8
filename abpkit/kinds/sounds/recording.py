"""From a model's results back to the recording that it was given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.stack import Stack
from abpkit.kinds.sounds.schema import SoundSchema, joined, resample
from abpkit.media.arrays import cast
from abpkit.media.base import Signals, copy_paths
from abpkit.media.formats import Contents, Formats
from abpkit.runtime.arrays import Array

Patch = tuple[int, Array]  # A first sample, and [samples, channels] with NaN where nothing is new.


def stretch(gaps: Tensor, length: int) -> Tensor:
    return functional.interpolate(gaps[None].float(), length, mode="area")[0] > 0


def with_channels(sound: Tensor, channels: int) -> Tensor:
    return sound if len(sound) == channels else sound.mean(0, keepdim=True).expand(channels, -1)


def coding(array: Array) -> tuple[int, bool]:
    """Full scale, and the offset in units of it."""
    return 2 ** (8 * array.itemsize - 1) if array.dtype.kind in "iu" else 1, array.dtype.kind == "u"


@dataclass
class SoundFile(Signals[SoundSchema]):
    """One sound, whose result is its own samples with new ones in the gaps."""

    contents: Contents
    formats: Formats

    def patches(self, results: Stack, observed: Stack) -> Iterator[Patch]:
        raise NotImplementedError

    def _patched(self, results: Stack, observed: Stack, samples: Array) -> Array:
        """The `samples`, which are as the recording stores them, changed in place."""
        scale, offset = coding(samples)
        step = self.contents.facts.get("step", 0)  # Of samples that are finer than the file's.
        for first, patch in self.patches(results, observed):
            own = samples.reshape(len(samples), -1)[first : first + len(patch)]
            is_new = ~np.isnan(patch)
            new = cast((patch[is_new].astype(float) + offset) * scale, samples.dtype)
            own[is_new] = new // step * step if step else new
        return samples

    def as_given(self, results: Stack, observed: Stack | None) -> Array:
        assert observed is not None
        return self._patched(results, observed, np.array(self.contents.values))

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        if observed is None:
            return self.unpatched(results)
        samples = self.as_given(results, observed)
        scale, offset = coding(samples)
        return np.asarray(samples.reshape(len(samples), -1) / scale - offset, np.float32)

    def unpatched(self, results: Stack) -> Array:
        """The results alone, as [samples, channels] at the recording's rate."""
        raise NotImplementedError

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        if filled and self.contents.facts.get("subtype"):
            return [folder / self.files[0].name]
        copies = copy_paths(self.files, folder, "sounds", self.formats) if filled else []
        return [folder / f"{self.files[0].stem if self.files else 'sound'}.wav", *copies]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        wave, *copies = self.paths(folder, bool(observed))
        if observed and self.contents.facts.get("subtype"):
            # A file's samples are ours to change, and a copy of an hour's would be large.
            samples = self._patched(results, observed, self.contents.values)
            whole = replace(self.contents, values=samples, missing=None)
            return self.formats.write(whole, wave, "sounds")
        floats = self.restore(results, observed)
        facts = {"rate": self.schema.rate}
        self.formats.write(Contents(floats, None, facts, self.contents.encoding), wave, "sounds")
        for path in copies:
            copy = replace(self.contents, values=self.as_given(results, observed), missing=None)
            self.formats.write(copy, path, "sounds", like=self.files[0])


@dataclass
class Recording(SoundFile):
    """The whole sound, in segments at the model's rate, where it has this `length`.

    gaps: [channels, samples], its real ones.
    """

    gaps: Tensor
    length: int

    def unpatched(self, results: Stack) -> Array:
        rates = self.schema.model_rate, self.schema.rate
        return resample(joined(results[:])[:, : self.length], *rates, self.gaps.shape[1]).T.numpy()

    def patches(self, results: Stack, observed: Stack) -> Iterator[Patch]:
        gaps = self.gaps
        if not gaps.any():
            gaps = stretch(~joined(observed[:])[:, : self.length], gaps.shape[1]).any(0)
        sound = with_channels(torch.from_numpy(self.unpatched(results)).T, len(self.gaps))
        yield 0, sound.where(gaps, torch.nan).T.numpy()


@dataclass
class Excerpts(SoundFile):
    """The `stretches` of a sound that lie around its gaps, as [stretches, 2], end to end."""

    stretches: Array

    def _each(self, sound: Tensor) -> Iterator[Patch]:
        lengths = np.diff(self.stretches)[:, 0].tolist()
        parts = sound[:, : sum(lengths)].T.split(lengths)
        return zip(self.stretches[:, 0].tolist(), (part.numpy() for part in parts), strict=True)

    def unpatched(self, results: Stack) -> Array:
        sound = np.zeros((len(self.contents.values), results.row_shape[0]), np.float32)
        for first, patch in self._each(joined(results[:])):
            sound[first : first + len(patch)] = patch
        return sound

    def patches(self, results: Stack, observed: Stack) -> Iterator[Patch]:
        return self._each(joined(results[:].masked_fill(observed[:], torch.nan)))
