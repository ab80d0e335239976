"""Tissue in a block's volume, among wax, ice or nothing."""

import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array
from histozarr.tissue._mixtures import unlike_surround


def find_block_tissue(values: Array) -> Array:
    """The tissue of `(channels, slices, y, x)` values. It may fill the first and last slice."""
    empty = ~values.any(axis=0)
    if (
        empty.mean() > 0.005
        and ndimage.binary_erosion(empty, np.ones((1, 2, 2))).sum() > 0.3 * empty.sum()
    ):
        return ndimage.binary_opening(~empty, np.ones((1, 2, 2)))  # it has been masked already
    rim = np.ones(values.shape[2:], bool)
    edge = 1 + min(values.shape[2:]) // 40
    rim[edge:-edge, edge:-edge] = False
    smooth = ndimage.uniform_filter(values, (1, 1, 3, 3))
    tissue = unlike_surround(smooth, rim)
    # Surroundings go all the way round. If they do not, this is a box cut out of solid tissue.
    if tissue[:, rim].mean() > 0.35 and not _is_far_below(smooth.mean(axis=0), tissue):
        return np.ones(tissue.shape, bool)
    return ndimage.binary_opening(tissue, np.ones((1, 3, 3)))


def _is_far_below(grey: Array, tissue: Array) -> bool:
    return bool(not tissue.all() and np.median(grey[~tissue]) < 0.25 * np.median(grey[tissue]))
