"""Marker pen on a slide."""

import cv2
import numpy as np
from scipy import ndimage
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
    count, strokes, stats, _ = cv2.connectedComponentsWithStats(
        (distance > _DARK * strongest).view(np.uint8)
    )
    ink = np.zeros(distance.shape, bool)
    for number in range(1, count):
        _, _, width, height, area = stats[number]
        if max(width, height) > max(distance.shape) / 5 and area < 0.4 * max(width, height) ** 2:
            ink |= _as_stroke(strokes == number, distance, strongest)
    rest = cv2.blur(((distance > 0.06 * strongest) & ~ink).astype(np.float32), (9, 9)) > 0.6
    return ink if rest.sum() > 0.5 * ink.sum() > 0 else None


def _as_stroke(dark: Array, distance: Array, strongest: float) -> Array | bool:
    radii = ndimage.distance_transform_edt(dark)[skeletonize(dark)]
    radius = float(np.median(radii))
    if len(radii) < _LENGTH * 2 * radius or np.mean(np.abs(radii - radius) <= radius / 4) < _EVEN:
        return False
    away = ndimage.distance_transform_edt(~dark)
    flanks = distance[(away > 2) & (away < 3 + radius / 2)]
    return away <= 2 if np.mean(flanks < 0.1 * strongest) > 0.7 else False
