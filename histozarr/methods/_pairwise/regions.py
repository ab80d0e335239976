"""The part of an MRI to which a search is narrowed."""

from collections.abc import Sequence

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.grids._lazy import tiles
from histozarr.images._image import Image, pixels_of

_MOST_POINTS = 3000


def points_of_region(image: Image, labels: Sequence[int] | None = None) -> Array:
    """Points spread over an image's `labels`, or over all that is not 0, in its own space."""
    pixels, found = pixels_of(image), []
    for window in tiles(pixels.grid.shape, pixels.chunks):
        values = pixels.read(window)[0]
        index = np.argwhere(values != 0 if labels is None else np.isin(values, labels))
        found.append(pixels.grid.window(window).to_world(index[:, ::-1]))
    points = np.concatenate(found)
    if not len(points):
        raise InputError(f"region: covers no voxel of {image.name}.")
    return np.random.default_rng(0).permutation(points)[:_MOST_POINTS]
