"""The peak memory of training on a PyTorch `Dataset` that is far larger.

python benchmarks/large_dataset.py GIGABYTES
"""

import resource
import sys
import time

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

import abpkit
from abpkit.kinds.objects.example import draw_scenes

SIDE = 256


class Drawings(Dataset):
    """A few drawings in double precision, each shifted in many ways."""

    def __init__(self, gigabytes: float) -> None:
        scenes = draw_scenes(20, SIDE, np.random.default_rng(0))
        self.scenes = torch.from_numpy(scenes / 255).movedim(-1, 1).contiguous()
        self.count = int(gigabytes * 1e9 / self.scenes[0].nbytes)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        turn, scene = divmod(index, len(self.scenes))
        return self.scenes[scene].roll(divmod(turn, 30), (1, 2)), scene


if __name__ == "__main__":
    data = Drawings(float(sys.argv[1]))
    began = time.perf_counter()
    abpkit.train(data, size=32, latent_dim=16, epochs=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{len(data):,} pictures took {time.perf_counter() - began:.0f} s, and {peak:.2f} GB.")
