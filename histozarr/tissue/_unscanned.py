"""The parts of a slide that the scanner skipped, and filled with white or black."""

import cv2
import numpy as np

from histozarr.grids._grid import Array

_RUN = 7  # pixels: a tile's edge runs straight for at least so long
_MIXED = 2  # pixels at a fill's edge that halving or JPEG has mixed with the glass


def find_unscanned(values: Array) -> Array | None:
    """Of `(channels, y, x)` values: a flat fill that meets plain glass along rows and columns.

    A background that merely is pure white or black meets tissue, and along curves.
    """
    low, high = values.min(axis=0), values.max(axis=0)
    slack = 0.004 * float(high.max() - low.min())
    found = np.zeros(low.shape, bool)
    for fill in (low >= high.max() - slack, high <= slack):
        if fill.any() and not fill.all() and _is_tiled(fill):
            found |= fill
    if not found.any():
        return None
    found = _grown(found, _MIXED)
    if found.all():
        return None
    grey = values.mean(axis=0)
    beside = grey[_grown(found, 1) & ~found]
    darkest, lightest = np.percentile(grey[~found], [0.5, 99.5])
    glass, contrast = np.median(beside), lightest - darkest
    plain = np.mean(np.abs(beside - glass) <= 0.1 * contrast) > 0.6
    return found if plain and min(glass - darkest, lightest - glass) < 0.2 * contrast else None


def _is_tiled(fill: Array) -> bool:
    across, down = (fill[1:] != fill[:-1]), (fill[:, 1:] != fill[:, :-1]).T
    straight = sum(
        cv2.morphologyEx(np.ascontiguousarray(edges, np.uint8), cv2.MORPH_OPEN, np.ones((1, _RUN)))
        .astype(bool)
        .sum()
        for edges in (across, down)
    )
    return bool(straight > 0.75 * (across.sum() + down.sum()))


def _grown(mask: Array, pixels: int) -> Array:
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * pixels + 1,) * 2)) > 0
