"""One safetensors file: tensors, with the settings as JSON metadata. See docs/checkpoint.md."""

from abpkit.checkpoint.header import FILE_NAME, read_header
from abpkit.checkpoint.tensors import load, save

__all__ = ["FILE_NAME", "load", "read_header", "save"]
