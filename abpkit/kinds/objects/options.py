"""The options of `--model object`."""

from dataclasses import dataclass

from abpkit.pictures.options import PictureOptions
from abpkit.runtime.errors import unknown_name

DETAILS = ("none", "examples")
FILLS = ("auto", "mean", "draw")


@dataclass(frozen=True, kw_only=True)
class ObjectOptions(PictureOptions):
    """How the pictures are augmented, and where samples take their detail from."""

    detail: str | None = None
    fill: str | None = None  # What a hole gets. Under "auto" the data decides, and None is "mean".
    augmented: bool = False  # The copies are augmented pictures, and an epoch is one copy's worth.
    mirrored: bool = False  # Whether some of those are. The data decides.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fill is not None and self.fill not in FILLS:
            raise unknown_name("--fill", self.fill, FILLS)
        if self.detail is not None and self.detail not in DETAILS:
            raise unknown_name("--detail", self.detail, DETAILS)
