"""The type of a NumPy array, for modules that must not wait for torch."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
