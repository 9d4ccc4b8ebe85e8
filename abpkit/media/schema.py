"""The `Schema`: what a model keeps of how its data was laid out."""

from torch import Tensor

from abpkit.media.pixels import Span
from abpkit.runtime.arrays import Array


class Schema:
    """What a medium must know to read more of the same data, and to write results like it.

    Each medium has a frozen dataclass of its own, which a checkpoint stores as JSON.
    """

    span: Span = Span()  # The values for which a signal's 0 and 1 stand.

    @property
    def error_unit(self) -> float:
        """The size, in the data's own units, of an error of 1 in a signal."""
        return 1.0

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether reading could have given this schema for such signals. Both are untrusted."""
        return True

    def arrange(self, signals: Tensor) -> Array:
        """A batch at the model's size, laid out as a result is."""
        return signals.movedim(1, -1).numpy()

    def findings(self) -> list[tuple[str, str]]:
        """The lines of a report on what was assumed of DATA or found in it, with their headings."""
        return []
