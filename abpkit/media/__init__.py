"""Files to signals, and results to files: one medium for each `--model`."""

from abpkit.media.base import Medium
from abpkit.media.pictures import Pictures, Texture
from abpkit.media.sound import Sound
from abpkit.media.tables import Tables
from abpkit.media.video import Video

MEDIA: dict[str, Medium] = {
    "object": Pictures(),
    "texture": Texture(),
    "sound": Sound(),
    "dynamic": Video(),
    "linear": Tables(),
    "vector": Tables(),
}
