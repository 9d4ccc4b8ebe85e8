"""Lay pictures out on a sheet."""

import math
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from abpkit.media.pixels import to_pixels
from abpkit.runtime.files import replacing

WIDTH = 1024
_MARGIN = 8
_LABEL = 24
_HIDDEN_SHADE = 0.15


def tile(pictures: Tensor, columns: int, gap: int = 0) -> Tensor:
    """One [channels, H, W] sheet of a batch, row by row, on white."""
    rows = math.ceil(len(pictures) / columns)
    spare = rows * columns - len(pictures)
    padded = functional.pad(pictures, (0, gap, 0, gap, 0, 0, 0, spare), value=1)
    sheet = padded.unflatten(0, (rows, columns)).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
    return sheet[:, : sheet.shape[1] - gap, : sheet.shape[2] - gap]


def strip(pictures: Tensor, lines: int = 1) -> Image.Image:
    """As many pictures as fit across a preview. Small ones are enlarged, and NaN is dark."""
    zoom = max(1, 128 // max(pictures.shape[2:]))
    columns = max(1, min(len(pictures), WIDTH // (zoom * pictures.shape[3])))
    shown = pictures[: columns * lines].nan_to_num(_HIDDEN_SHADE)
    shown = torch.kron(shown.contiguous(), torch.ones(zoom, zoom))
    return Image.fromarray(to_pixels(tile(shown, columns, gap=2)))


def labelled(panels: dict[str, Image.Image]) -> Image.Image:
    """Panels one above the other, each under its label."""
    width = max(panel.width for panel in panels.values()) + 2 * _MARGIN
    height = sum(panel.height + _LABEL + _MARGIN for panel in panels.values())
    sheet = Image.new("RGB", (width, height), "white")
    top = 0
    for label, panel in panels.items():
        ImageDraw.Draw(sheet).text((_MARGIN, top + 4), label, "black", ImageFont.load_default(15))
        sheet.paste(panel, (_MARGIN, top + _LABEL))
        top += panel.height + _LABEL + _MARGIN
    return sheet


def save_picture(sheet: Image.Image, path: Path) -> None:
    with replacing(path) as draft:
        sheet.save(draft)
