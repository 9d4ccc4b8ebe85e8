"""Files to signals, and results to files: one medium for each `--model`."""

from abpkit.media.base import Medium
from abpkit.media.pictures.medium import Pictures, Texture
from abpkit.media.sound.medium import Sound
from abpkit.media.tables.medium import Tables
from abpkit.media.video.medium import Video

MEDIA: dict[str, Medium] = {
    "object": Pictures(),
    "texture": Texture(),
    "sound": Sound(),
    "dynamic": Video(),
    "linear": Tables(),
    "vector": Tables(),
}
