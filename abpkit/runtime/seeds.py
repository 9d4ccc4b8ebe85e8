"""Every random stream is derived from the run's seed and a label, so none has state to save."""

import hashlib

import torch


def derive_seed(seed: int, *labels: object) -> int:
    """A 63-bit seed for one purpose, unrelated to the seed of any other."""
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(seed: int, *labels: object) -> torch.Generator:
    """A CPU generator for one purpose."""
    return torch.Generator().manual_seed(derive_seed(seed, *labels))
