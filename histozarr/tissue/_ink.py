"""Marker pen on a slide."""

import cv2
import numpy as np
from skimage.morphology import skeletonize

from histozarr.grids._grid import Array

_DARK = 0.6  # of the strongest contrast with the glass
_LENGTH = 12  # times its width, at least
_EVEN = 0.8  # of a stroke's length is within a quarter of its usual width


def find_ink(distance: Array) -> Array | None:
    """Long, dark strokes of an even width, on glass, beside something that is not one.

    `distance` is each pixel's from the glass's colour. Cortex is such a ribbon too, but it has
    white matter along one side; a strip of tissue alone on its slide is kept.
    """
    strongest = float(np.percentile(distance[::2, ::2], 99.7))
    _, strokes, stats, _ = cv2.connectedComponentsWithStats(
        (distance > _DARK * strongest).view(np.uint8)
    )
    ink = np.zeros(distance.shape, bool)
    lengths = stats[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1)
    slender = (lengths > max(distance.shape) / 5) & (stats[:, cv2.CC_STAT_AREA] < 0.4 * lengths**2)
    for number in 1 + np.flatnonzero(slender[1:]):
        left, top, width, height, _ = stats[number]
        margin = 4 + min(width, height) // 4  # room for its flanks
        rows = slice(max(top - margin, 0), top + height + margin)
        box = rows, slice(max(left - margin, 0), left + width + margin)
        ink[box] |= _as_stroke(strokes[box] == number, distance[box], strongest)
    if not ink.any():
        return None
    rest = cv2.blur(((distance > 0.06 * strongest) & ~ink).astype(np.float32), (9, 9)) > 0.6
    return ink if rest.sum() > 0.5 * ink.sum() else None


def _as_stroke(dark: Array, distance: Array, strongest: float) -> Array | bool:
    radii = _depths(dark)[skeletonize(dark)]
    radius = float(np.median(radii))
    if len(radii) < _LENGTH * 2 * radius or np.mean(np.abs(radii - radius) <= radius / 4) < _EVEN:
        return False
    away = _depths(~dark)
    flanks = distance[(away > 2) & (away < 3 + radius / 2)]
    return away <= 2 if np.mean(flanks < 0.1 * strongest) > 0.7 else False


def _depths(mask: Array) -> Array:
    return cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
