"""The options that objects, textures and videos share."""

from dataclasses import dataclass

from abpkit.network.options import NetworkOptions
from abpkit.runtime.errors import unknown_name

FITS = ("crop", "stretch")
SMOOTHING = {"smoothing": 0.15}  # The default of `fast`.


@dataclass(frozen=True, kw_only=True)
class PictureOptions(NetworkOptions):
    """How pictures are brought to the model's size, and how smooth f is kept."""

    size: tuple[int, int] | None = None  # Height and width.
    fit: str | None = None
    rounded: bool = False  # Resized pictures of 8 bits are kept in 8 bits.
    smoothing: float = 0.0  # Against the patterns that f would invent where it sees no data.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fit is not None and self.fit not in FITS:
            raise unknown_name("--fit", self.fit, FITS)
