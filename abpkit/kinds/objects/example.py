"""A family of drawings with five factors: the subject, its place, size and colour, and the hour."""

import colorsys

import numpy as np
from PIL import Image, ImageDraw

from abpkit.runtime.arrays import Array

Colour = tuple[int, ...]
_SUPERSAMPLING = 3
_HORIZON = 0.7
_WHITE = (250, 248, 240)
_WOOD = (96, 58, 36)
_YELLOW = (255, 218, 90)


class _Pen:
    """Draws in a subject's own coordinates, which run from about -1 to 1."""

    def __init__(self, image: Image.Image, x: float, y: float, scale: float) -> None:
        self.draw = ImageDraw.Draw(image)
        self.side = image.width
        self.centre = np.array([x, y])
        self.scale = scale

    def _place(self, points: tuple[float, ...]) -> list[float]:
        placed = self.side * (self.centre + self.scale * np.reshape(points, (-1, 2)))
        return [float(value) for value in placed.flat]

    def polygon(self, colour: Colour, *points: float) -> None:
        self.draw.polygon(self._place(points), colour)

    def box(self, colour: Colour, *corners: float) -> None:
        self.draw.rectangle(self._place(corners), colour)

    def oval(self, colour: Colour, *corners: float) -> None:
        self.draw.ellipse(self._place(corners), colour)


def _house(pen: _Pen, colour: Colour) -> None:
    pen.box(_WOOD, 0.4, -0.9, 0.62, -0.3)
    pen.box(_WHITE, -0.75, -0.15, 0.75, 0.9)
    pen.polygon(colour, -1, -0.1, 0, -1, 1, -0.1)
    pen.box(_WOOD, -0.52, 0.2, -0.12, 0.9)
    pen.box((60, 110, 170), 0.14, 0.16, 0.54, 0.56)


def _boat(pen: _Pen, colour: Colour) -> None:
    pen.polygon(_WHITE, -0.08, -1.1, -0.08, 0.42, -0.95, 0.42)
    pen.polygon(colour, 0.08, -0.85, 0.08, 0.42, 0.85, 0.42)
    pen.box(_WOOD, -0.05, -1.15, 0.05, 0.6)
    pen.polygon(_WOOD, -1, 0.56, 1, 0.56, 0.66, 0.95, -0.72, 0.95)


def _balloon(pen: _Pen, colour: Colour) -> None:
    pen.polygon(colour, -0.64, -0.16, 0.64, -0.16, 0.18, 0.42, -0.18, 0.42)
    pen.oval(colour, -0.78, -1.35, 0.78, 0.17)
    pen.oval(_WHITE, -0.27, -1.35, 0.27, 0.38)
    pen.box(_WOOD, -0.2, 0.55, 0.2, 0.85)


_SUBJECTS = ((_house, (78, 150, 72)), (_boat, (28, 88, 160)), (_balloon, (214, 178, 104)))


def _scene(side: int, rng: np.random.Generator) -> Array:
    subject, ground = _SUBJECTS[rng.integers(len(_SUBJECTS))]
    place, size, hue, hour = rng.random(4)
    fine = side * _SUPERSAMPLING
    top = hour * np.array([58, 52, 128]) + (1 - hour) * np.array([84, 164, 236])
    low = hour * np.array([252, 150, 96]) + (1 - hour) * np.array([200, 230, 250])
    sky = np.linspace(top, low + (low - top) * (1 / _HORIZON - 1), fine).clip(0, 255)
    image = Image.fromarray(sky[:, None].astype(np.uint8)).resize((fine, fine))
    whole = _Pen(image, 0, 0, 1)
    _Pen(image, 0.14 + 0.72 * hour, 0.13 + 0.3 * hour**3, 0.09).oval(_YELLOW, -1, -1, 1, 1)
    whole.box(tuple(int(shade * (1 - 0.35 * hour)) for shade in ground), 0, _HORIZON, 1, 1)
    colour = tuple(int(255 * shade) for shade in colorsys.hsv_to_rgb(hue, 0.85, 0.85))
    subject(_Pen(image, 0.36 + 0.28 * place, 0.53, 0.27 + 0.09 * size), colour)
    return np.asarray(image.reduce(_SUPERSAMPLING))


def draw_scenes(count: int, side: int, rng: np.random.Generator) -> Array:
    """[count, side, side, 3] bytes."""
    return np.stack([_scene(side, rng) for _ in range(count)])
