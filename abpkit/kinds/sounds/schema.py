"""The options of `--model sound`, and what its model keeps of a recording."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.media.schema import Schema
from abpkit.network.options import NetworkOptions
from abpkit.runtime.arrays import Array


def resample(sound: Tensor, rate: float, new_rate: float, length: int) -> Tensor:
    """A sound at another rate, as [channels, length]."""
    if rate != new_rate:
        import soxr

        sound = torch.from_numpy(soxr.resample(sound.T.contiguous().numpy(), rate, new_rate)).T
    return functional.pad(sound, (0, length - sound.shape[1]))


def joined(segments: Tensor) -> Tensor:
    """The [channels, samples] of [segments, channels, samples]."""
    return segments.movedim(0, 1).flatten(1)


@dataclass(frozen=True, kw_only=True)
class SoundOptions(NetworkOptions):
    """The rate at which a sound is modelled, which is also that of one given as an array.

    mends: only the gaps are wanted, so they are predicted from their surroundings at its own rate.
    """

    sample_rate: int | None = None
    mends: bool = False


@dataclass(frozen=True)
class SoundSchema(Schema):
    """The rates of the recording and of the model, and its length in samples and in segments."""

    rate: int
    model_rate: int
    samples: int = 1
    segments: int | None = None
    is_a_texture: bool = False
    needs_a_network: bool = True  # A sound that is mended does only if it is a texture with holes.

    def fits(self, shape: tuple[int, ...]) -> bool:
        return all(0 < number < 2**31 for number in (self.rate, self.model_rate, self.samples))

    def arrange(self, signals: Tensor) -> Array:
        sound = joined(signals)
        length = round(sound.shape[1] * self.rate / self.model_rate)
        if len(signals) == self.segments:  # The recording did not fill its last one.
            length = min(length, self.samples)
        return resample(sound, self.model_rate, self.rate, length).T.numpy()
