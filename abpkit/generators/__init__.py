"""The generators, by the name that a checkpoint stores.

A name is a promise about weights: a changed architecture takes a new name.
"""

from collections.abc import Callable

from abpkit.generators import dynamic, fast, layered, paper
from abpkit.model.generator import Generator

NETWORKS: dict[str, Callable[[tuple[int, ...], int, int], Generator]] = {
    "object": fast.object_generator,  # Only checkpoints of format 1 name it.
    "layered": layered.layered_generator,
    "texture": fast.texture_generator,
    "sound": fast.sound_generator,
    "dynamic": dynamic.dynamic_generator,
    "linear": fast.linear_generator,
    "vector": fast.vector_generator,
    "paper-object": paper.object_generator,
    "paper-texture": paper.texture_generator,
    "paper-sound": paper.sound_generator,
}
