"""Read a sound that is to be mended: find its gaps, and keep only what lies around them."""

import logging
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.kinds.sounds.dropouts import find_dropouts, merged, runs_where
from abpkit.kinds.sounds.mending import LONGEST_PREDICTED, seems_a_texture
from abpkit.kinds.sounds.prediction import runs_of
from abpkit.kinds.sounds.recording import Excerpts, coding, with_channels
from abpkit.kinds.sounds.schema import SoundOptions, SoundSchema
from abpkit.media.base import Request, numbered
from abpkit.media.formats import Contents
from abpkit.media.tensors import to_tensor
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Shard

SEGMENT_SECONDS = 6
AROUND = 1.5  # In seconds, on each side of a gap.
LISTED = 10

log = logging.getLogger("abpkit")


def samples_of(array: Array, where: str) -> Tensor:
    """[channels, samples] on [-1, 1], with NaN in any gaps."""
    scale, offset = coding(array)
    return to_tensor(array.reshape(len(array), -1) / scale - offset, where).T


def refuse_silence(sound: Tensor, where: str) -> None:
    if (sound.amax(1) - sound.amin(1)).max() <= 1e-6 * sound.abs().max():
        raise AbpError(f"{where}: it is silent. Give a clip with sound in it.")


def segments_of(sound: Tensor, rate: int, shape: tuple[int, ...] | None) -> Tensor:
    """[segments, channels, samples]. The last is completed from the sound's start."""
    length = sound.shape[1]
    count = math.ceil(length / (SEGMENT_SECONDS * rate))
    channels, each = shape or (len(sound), math.ceil(length / count))
    places = torch.arange(math.ceil(length / each) * each).view(-1, each) % length
    return with_channels(sound, channels)[:, places].movedim(1, 0).contiguous()


def _gaps_of(array: Array, rate: int, request: Request, where: str) -> list[Array]:
    """For each channel, its [gaps, 2]: those that are marked, or else its dropouts."""
    if request.gaps.files:
        blanked = request.gaps.blanked(Example(Path(where).stem, samples_of(array, where)), where)
        assert blanked is not None
        return [runs_of(channel.isnan().numpy()) for channel in blanked]
    marked = [runs_where(channel, is_silent=False) for channel in array.T]
    if any(map(len, marked)):
        return marked
    found = [find_dropouts(channel, rate) for channel in array.T]
    if len(runs := merged(np.concatenate(found))):
        each = (f"{a / rate:.3f} s ({1000 * (b - a) / rate:.4g} ms)" for a, b in runs[:LISTED])
        more = f" and {len(runs) - LISTED:,} more" * (len(runs) > LISTED)
        plural = "s" * (len(runs) > 1)
        log.info(f"Found {len(runs):,} dropout{plural} to silence, at {', '.join(each)}{more}.")
    return found


def read_excerpts(
    contents: Contents,
    files: list[Path],
    rate: int,
    request: Request[SoundOptions, SoundSchema],
    where: str,
) -> Excerpts:
    array = contents.array.reshape(len(contents.values), -1)
    gaps = _gaps_of(array, rate, request, where)
    every_gap = np.concatenate(gaps)
    # A sound with no gaps is only looked at, so any part of it will do.
    centres = every_gap if len(every_gap) else np.full((1, 2), len(array) // 2)
    around = round(AROUND * rate) * np.array([-1, 1])
    stretches = merged((centres + around).clip(0, len(array)))
    sound = torch.cat([samples_of(array[first:last], where) for first, last in stretches], 1)
    shifts = stretches[:, 1] - np.diff(stretches)[:, 0].cumsum()
    for channel, own in zip(sound, gaps, strict=True):
        owners = np.searchsorted(stretches[:, 0], own[:, 0], "right") - 1
        for first, last in own - shifts[owners, None]:
            channel[first:last] = torch.nan
    if len(every_gap) and request.shape is None:
        refuse_silence(sound.nan_to_num(), where)
    if request.schema and (rate, len(sound)) != (request.schema.rate, (request.shape or [0])[0]):
        raise AbpError(f"{where}: its rate or its channels are not the model's. Use abp fill.")
    segments = segments_of(sound, rate, request.shape)
    padding = segments[-1, :, sound.shape[1] - (len(segments) - 1) * segments.shape[2] :]
    padding.nan_to_num_()  # It is no part of the sound, and needs no mending.
    is_a_texture = seems_a_texture(sound[0].numpy(), rate)
    has_holes = bool((np.diff(every_gap) > LONGEST_PREDICTED * rate).any())
    schema = SoundSchema(
        rate, rate, sound.shape[1], len(segments), is_a_texture, is_a_texture and has_holes
    )
    described = Stack([segments]), numbered(len(segments)), schema, files
    excerpts = Excerpts(
        *described, Shard.dealt(len(segments)), contents, request.formats, stretches
    )
    excerpts.n_gaps = [int(np.diff(own).sum()) for own in gaps]
    excerpts.missing = sum(excerpts.n_gaps) / array.size
    return excerpts
