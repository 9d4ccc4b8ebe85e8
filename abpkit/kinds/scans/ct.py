"""From a tomograph's counts to line integrals, with their angles and their axis of rotation."""

import itertools
import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.
import torch
from torch.nn import functional

from abpkit.data.stack import Stack
from abpkit.kinds.scans.schema import ScanSchema
from abpkit.media.base import Prepared
from abpkit.media.formats import Facts
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

DEAD_SHARE = 0.1  # A pixel that gets so little of its neighbours' beam is dead.
TRIED_SLICES = 5
EDGE_SHARE = 0.03  # Of the detector, at either end, where air is looked for.
AIR = 0.08  # As a share of the greatest absorption.
WHOLE_TURN = 300  # In degrees, or nearly.
OFFSET = 0.1  # Of the detector.
OPPOSITE = 1.5  # Two views within so many degrees of opposite are mirror images.

log = logging.getLogger("abpkit")


def line_integrals(counts: Array, flat: Array, dark: Array) -> Array:
    """-log of the transmission, by Beer and Lambert's law: [views, detectors], NaN where dead."""
    beam = flat.astype(np.float32) - dark
    is_dead = ~(
        beam > np.maximum(DEAD_SHARE * scipy.ndimage.median_filter(np.nan_to_num(beam), 9), 0)
    )
    is_stuck = np.ptp(counts, axis=0) == 0
    # A simulation's air is constant too, but not in lone columns.
    is_dead |= is_stuck & ~scipy.ndimage.binary_opening(is_stuck, np.ones(4), border_value=1)
    with np.errstate(all="ignore"):
        integrals = -np.log((counts - dark) / beam)
    return np.where(is_dead | ~np.isfinite(integrals), np.nan, integrals).astype(np.float32)


def _bridged(sinogram: Array) -> Array:
    columns = np.arange(sinogram.shape[1])
    seen = ~np.isnan(sinogram)
    return np.array(
        [
            np.interp(columns, columns[own], view[own]) if own.any() else 0.0 * columns
            for view, own in zip(sinogram, seen, strict=True)
        ]
    )


def _axis_of_mirrors(first: Array, second: Array) -> float:
    """Where [pairs, detectors] of opposite views are mirror images of one another."""
    slopes = [scipy.ndimage.gaussian_filter1d(views, 1.5, order=1) for views in (first, second)]
    likeness = -scipy.signal.fftconvolve(*slopes, axes=1).sum(0)
    peak = int(likeness[1:-1].argmax()) + 1
    before, at, after = likeness[peak - 1 : peak + 2]
    return float(peak + (after - before) / (2 * (2 * at - before - after) + 1e-30)) / 2


def _axis_of_mass(sinogram: Array, degrees: Array) -> float:
    """Each view's centre of mass is c + a cos θ + b sin θ, if all of the object is in view."""
    columns = np.arange(sinogram.shape[1])
    count = max(2, round(EDGE_SHARE * len(columns)))
    air = np.c_[sinogram[:, :count], sinogram[:, -count:]].mean(1, keepdims=True)
    masses = sinogram - air
    centres = masses @ columns / np.maximum(masses.sum(1), 1e-30)
    turns = np.deg2rad(degrees)
    design = np.column_stack([np.ones_like(turns), np.cos(turns), np.sin(turns)])
    return float(np.linalg.lstsq(design, centres, rcond=None)[0][0])


def find_axis(sinogram: Array, degrees: Array) -> float:
    """The detector column that the axis of rotation falls on."""
    misses = np.abs((degrees[:, None] - degrees) % 360 - 180)
    first, second = np.nonzero(np.triu(misses <= max(OPPOSITE, misses.min() + 1e-6)))
    count = max(2, round(EDGE_SHARE * sinogram.shape[1]))
    edges = np.abs(np.r_[sinogram[:, :count].mean(1), sinogram[:, -count:].mean(1)])
    is_in_view = edges.max() < AIR * sinogram.max()
    if is_in_view and (misses < 0.01).sum() < 2:
        return _axis_of_mass(sinogram, degrees)
    if misses.min() > OPPOSITE:
        log.info(
            "The object is wider than the detector, and no views are opposite: check the axis."
        )
    return _axis_of_mirrors(sinogram[first], sinogram[second])


def in_degrees(angles: Array) -> Array:
    if angles.shape[-1] > 2 and np.abs(angles).max() <= 2 * math.pi + 1e-3:
        log.info("The angles are taken to be in radians.")
        return np.rad2deg(angles)
    return angles


def _even_angles(sinogram: Array, numbers: Array) -> Array:
    """Over a half turn or a whole one, with its end or without, as the first and last views say.

    numbers: each view's place among all that were taken.
    """

    def distance(one: Array, other: Array) -> float:
        return float(np.abs(one - other).mean())

    step = np.median([distance(*pair) for pair in itertools.pairwise(sinogram)])
    axis = _axis_of_mirrors(sinogram[:1], sinogram[-1:])
    columns = np.arange(sinogram.shape[1])
    mirrored = np.interp(2 * axis - columns, columns, sinogram[-1])
    first_step = min(step, distance(sinogram[0], sinogram[1]))
    ends = {360: distance(sinogram[0], sinogram[-1]), 180: distance(sinogram[0], mirrored)}
    span = min(ends, key=ends.__getitem__)
    log.info(
        f"The scan has no angles, so they are taken to be even over {span}°. "
        "Give others with --obs radon:angles=A.npy."
    )
    if n_absent := round(numbers[-1]) + 1 - len(numbers):
        log.info(
            f"By the files' numbers, {n_absent:,} views are absent. The rest keep their places."
        )
    has_its_end = ends[span] < 0.4 * first_step
    return np.asarray(span * numbers / (numbers[-1] + (not has_its_end)))


def _degrees(sinogram: Array, facts: Facts, wished: Array | None) -> Array:
    angles = facts.get("angles") if wished is None else wished
    if angles is not None:
        return in_degrees(np.asarray(angles, float))
    if "degrees" in facts:
        return np.asarray(facts["degrees"], float)
    return _even_angles(sinogram, facts.get("numbers", np.arange(len(sinogram))))


def _margins(axis: float, n_columns: int, degrees: Array) -> tuple[int, int]:
    """The columns to add on each side. Over a whole turn, a detector may see half of the object."""
    lacking = round(2 * axis) - (n_columns - 1)
    if np.ptp(degrees) < WHOLE_TURN or abs(lacking) < OFFSET * n_columns:
        return 0, 0
    log.info(
        f"The axis is near an edge, so the pictures are {n_columns + abs(lacking)} pixels wide."
    )
    return max(-lacking, 0), max(lacking, 0)


def _noise_of(sinograms: Array) -> float:
    """The mean standard deviation of the noise, from second differences along the detector.

    An edge would count as noise, so only the flatter half of the places is used. Much of that is
    air, and fewer photons pass elsewhere: the noise of a line integral p grows as exp(p / 2).
    """
    growths = np.exp(scipy.ndimage.correlate1d(sinograms, [1 / 3] * 3)[..., 1:-1] / 2)
    bends = np.abs(np.diff(sinograms, 2)) / growths
    slopes = np.nan_to_num(np.abs(sinograms[..., 2:] - sinograms[..., :-2]), nan=np.inf)
    slopes = scipy.ndimage.maximum_filter1d(slopes, 3)
    is_flat = slopes <= np.quantile(slopes, 0.5, method="lower")
    in_air = np.nanmedian(bends[is_flat]) / (0.6745 * math.sqrt(6))
    return float(in_air * np.nanmean(growths))


def prepare_views(values: Any, facts: Facts, wishes: Mapping[str, Any]) -> Prepared:
    """Prepare [slices, views, detectors] counts, with any "angles" and "axis" that are wished.

    Each slice's acquisition is [views, 2]: the angle, and how far the axis is from the middle.
    """
    n_slices, n_views, n_columns = values.shape
    flat = facts["flat"]
    dark = facts.get("dark", np.zeros_like(flat))
    rows = (line_integrals(counts, flat[n], dark[n]) for n, counts in enumerate(values))
    readings = Stack(torch.from_numpy(sinogram)[None] for sinogram in rows)
    tried = readings[torch.linspace(0, n_slices - 1, min(TRIED_SLICES, n_slices)).long()].numpy()
    if np.isnan(tried).mean() > 0.5:
        raise AbpError("most of its counts are no higher than its dark field. Check the fields.")
    mean = np.mean([_bridged(sinogram) for sinogram in tried], 0)
    degrees = _degrees(mean, facts, wishes.get("angles"))
    if degrees.shape != (n_views,) or not np.isfinite(degrees).all():
        raise AbpError(f"it has {n_views} views, and {degrees.size} angles. Give one for each.")
    axis = find_axis(mean, degrees) if wishes.get("axis") is None else wishes["axis"]
    if not 0 <= axis < n_columns:
        raise AbpError(f"an axis at column {axis:g} is off the detector. Give --obs radon:axis=N.")
    n_dead = int(np.isnan(tried).all(1).sum())
    log.info(
        f"DATA is CT from {n_views} views over {np.ptp(degrees):.0f}°"
        + f", with {n_dead:,} dead pixels in {len(tried)} rows" * bool(n_dead)
        + f". The axis of rotation is at column {axis:.1f}. Set it with --obs radon:axis=N."
    )
    if any(margins := _margins(axis, n_columns, degrees)):
        readings = Stack(functional.pad(x, margins, value=torch.nan) for x in readings.parts())
        axis += margins[0]
        n_columns += sum(margins)
    geometry = np.column_stack([degrees, np.full(n_views, axis - n_columns // 2)])
    acquisition = Stack(torch.from_numpy(geometry).float()[None] for _ in range(n_slices))
    own = ScanSchema(positive=True, noise=_noise_of(tried))
    return Prepared(readings, acquisition, (1, n_columns, n_columns), own, is_complex=False)
