"""`--mask-by`: the values that a quality layer calls bad."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from abpkit.datasets.variables import full_name
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Test = Callable[[Array], Array]

_RULE = re.compile(r"(?P<layer>[^<>=!]+)(?P<relation>[<>!]?=|[<>])(?P<terms>.+)")
_NUMBER = r"-?\d+(?:\.\d+)?"
_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_HINT = "Write it as qual=2,3 or qual=2-5, qual=bit3,bit4, 'qual>1', or with a flag's name."


@dataclass(frozen=True)
class Mask:
    """A quality `layer`, with `tests` of its stored numbers, any one of which marks a gap."""

    layer: str
    tests: list[Test]
    is_negated: bool = False

    @classmethod
    def of(cls, rule: str, dataset: "Dataset") -> Self:
        match = _RULE.fullmatch(rule.strip())
        if match is None:
            raise AbpError(f"--mask-by {rule}: it names no layer and bad values. {_HINT}")
        layer = layer_of(rule, dataset)
        relation = match["relation"]
        terms = match["terms"].strip()
        if relation in ("=", "!="):
            tests = [_test(term.strip(), dataset[layer], rule) for term in terms.split(",")]
            return cls(layer, tests, relation == "!=")
        if not re.fullmatch(_NUMBER, terms):
            raise AbpError(f"--mask-by {rule}: '{terms}' is not a number. {_HINT}")
        variable = dataset[layer]
        return cls(layer, [lambda x: _RELATIONS[relation](_values(x, variable), float(terms))])

    def is_bad(self, stored: Array) -> Array:
        return np.asarray(np.any([test(stored) for test in self.tests], 0) != self.is_negated)


def layer_of(rule: str, dataset: "Dataset") -> str:
    numeric = [str(name) for name, x in dataset.variables.items() if x.dtype.kind in "biuf"]
    offered = [name for name in numeric if name not in dataset.dims]
    return full_name(re.split("[<>=!]", rule)[0].strip(), offered, "--mask-by")


def _values(stored: Array, layer: "DataArray") -> Array:
    """What a layer's stored numbers stand for. If they are packed, its gaps are NaN."""
    scale = float(np.ravel(layer.attrs.get("scale_factor", 1))[0])
    offset = float(np.ravel(layer.attrs.get("add_offset", 0))[0])
    if (scale, offset) == (1, 0):
        return stored
    values = (stored * scale + offset).round(2 - math.floor(math.log10(abs(scale) or 1)))
    return np.where(np.isin(stored, layer.attrs.get("_FillValue", [])), np.nan, values)


def _bits(stored: Array, mask: int) -> Array:
    """Whole numbers that were decoded to floats have their bits too."""
    return np.asarray(np.nan_to_num(stored).astype(np.int64) & mask)


def _test(term: str, layer: "DataArray", rule: str) -> Test:
    if span := re.fullmatch(f"({_NUMBER})(?:-({_NUMBER}))?", term):
        low = float(span[1])
        high = float(span[2] or span[1])
        return lambda x: (_values(x, layer) >= low) & (_values(x, layer) <= high)
    if bit := re.fullmatch(r"bit(\d+)", term):
        if int(bit[1]) >= min(8 * layer.dtype.itemsize, 63):
            raise AbpError(f"--mask-by {rule}: '{layer.name}' has no {term}. Count from bit0.")
        return lambda stored: _bits(stored, 1 << int(bit[1])) != 0
    return _flag_test(term, layer, rule)


def _flag_test(term: str, layer: "DataArray", rule: str) -> Test:
    """The test for a flag, by CF's flag_meanings with flag_masks, flag_values or both."""
    meanings = str(layer.attrs.get("flag_meanings", "")).split()
    masks, values = (np.ravel(layer.attrs.get(key, [])) for key in ("flag_masks", "flag_values"))
    has_masks, has_values = (
        len(numbers) == len(meanings) and numbers.dtype.kind in "iuf" for numbers in (masks, values)
    )
    if not meanings or not (has_masks or has_values):
        raise AbpError(f"--mask-by {rule}: '{term}' is not a value or a bit. {_HINT}")
    if term not in meanings:
        raise unknown_name("--mask-by", term, set(meanings))
    place = meanings.index(term)
    if not has_masks:
        return lambda stored: stored == values[place]
    if not has_values:
        return lambda stored: _bits(stored, int(masks[place])) != 0
    return lambda stored: _bits(stored, int(masks[place])) == values[place]
