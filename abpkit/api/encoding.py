"""From the conditions that a caller gave to the rows of numbers that a model takes."""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from abpkit.api.conditions import GivenConditions
from abpkit.model.conditioning import MOST_LABELS, WIDEST_VECTOR, Conditioning
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

UNLABELLED = -1  # As scikit-learn has it.

log = logging.getLogger("abpkit")


def conditioning_of(given: GivenConditions) -> Conditioning:
    """Words and whole numbers are labels, and anything else is a vector."""
    values = given.values
    found = {_label(value) for value in values} - {None} if values.ndim == 1 else {0.5}
    if any(isinstance(label, float) for label in found):
        vectors = _vectors(given)
        if vectors.shape[1] > WIDEST_VECTOR:
            raise AbpError(f"{given.where}: a row has over {WIDEST_VECTOR:,} numbers. Drop some.")
        spread = vectors.std(0)
        unit = np.where(spread > 0, spread, 1)
        return Conditioning(centre=vectors.mean(0).tolist(), unit=unit.tolist())
    if len(found - {UNLABELLED}) > 1 and all(isinstance(x, int) and x >= -1 for x in found):
        found.discard(UNLABELLED)
    if not 2 <= len(found) <= MOST_LABELS:
        raise AbpError(
            f"{given.where}: it has {len(found):,} different labels. Give 2 to {MOST_LABELS:,}, "
            "or numbers that are not all whole."
        )
    labels: list[Any] = sorted(found, key=lambda label: (isinstance(label, str), label))
    return Conditioning(labels)


def encoded(given: GivenConditions, conditioning: Conditioning) -> Tensor:
    """The [count, width] rows of some conditions. A missing label is a row of NaN."""
    if not conditioning.labels:
        vectors = _vectors(given)
        if vectors.shape[1] != conditioning.width:
            raise AbpError(
                f"{given.where}: it has {vectors.shape[1]} numbers for each example, and the "
                f"model takes {conditioning.width}. Give as many."
            )
        return torch.from_numpy(vectors).float()
    if given.values.ndim > 1:
        raise AbpError(
            f"{given.where}: it has vectors, and the model takes a label. Give one each."
        )
    places: dict[Any, int] = {None: -1, UNLABELLED: -1}
    places |= {label: place for place, label in enumerate(conditioning.labels)}
    labels = [_label(value) for value in given.values]
    if strays := [label for label in labels if label not in places]:
        raise unknown_name(given.where, str(strays[0]), map(str, conditioning.labels[:20]))
    rows = torch.cat([torch.eye(conditioning.width), torch.full((1, conditioning.width), math.nan)])
    return rows[[places[label] for label in labels]]


def announce(conditioning: Conditioning, rows: Tensor) -> None:
    """Say how the conditions of all the examples were understood."""
    if not conditioning.labels:
        log.info(f"The condition is a vector of {conditioning.width} numbers.")
        return
    n_missing = int(rows.isnan().any(1).sum())
    inferred = f" {n_missing:,} examples have none, so theirs is inferred." * bool(n_missing)
    log.info(f"The condition is one of {conditioning.width} labels.{inferred}")


def _label(value: Any) -> int | float | str | None:
    """A whole number, another number, a word, or None for a blank."""
    text = "" if value is None else str(value).strip()
    if isinstance(value, bool | np.bool_):
        return int(value)
    if text in ("", "<NA>") or (not isinstance(value, str) and text == "nan"):
        return None
    try:
        number = float(text)
    except ValueError:
        return text
    is_a_code = text[0] == "0" and text[1:2].isdecimal()  # A name such as 007 keeps its zeros.
    if is_a_code or "_" in text or not math.isfinite(number):
        return text
    return int(number) if number.is_integer() else number


def _vectors(given: GivenConditions) -> Array:
    try:
        vectors = given.values.astype(np.float64).reshape(len(given.values), -1)
    except (TypeError, ValueError) as error:
        raise AbpError(
            f"{given.where}: it is neither one label nor all numbers. Give one or the other."
        ) from error
    if not (np.abs(vectors) < np.finfo(np.float32).max).all():
        raise AbpError(
            f"{given.where}: some numbers are missing or infinite, and only a label can be "
            "inferred. Give them all."
        )
    return vectors
