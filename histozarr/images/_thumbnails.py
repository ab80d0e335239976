"""Small 8-bit views of an image."""

import cv2
import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.grids._lazy import Pixels


def eight_bit_colours(values: Array) -> Array:
    """`(channels, y, x)` values as `(y, x, 3)`: three channels as RGB, or the first as grey."""
    values = values[: 3 if len(values) == 3 else 1]
    if values.dtype != np.uint8 or len(values) == 1:
        values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        low, high = np.percentile(values, [0.2, 99.8])
        values = (255 * ((values - low) / (high - low or 1)).clip(0, 1)).astype(np.uint8)
    return np.dstack(list(np.broadcast_to(values, (3, *values.shape[1:]))))


def thumbnail(pyramid: list[Pixels], side: int = 640) -> tuple[Array, Grid]:
    """An RGB picture, `(y, x, 3)`, and its grid; of a volume, its middle slice and its indices."""
    level = next((p for p in reversed(pyramid) if max(p.grid.shape) >= side), pyramid[0])
    *depth, rows, columns = level.grid.shape
    values = level.read(
        (*(slice(n // 2, n // 2 + 1) for n in depth), slice(0, rows), slice(0, columns))
    )
    picture = eight_bit_colours(values.reshape(-1, rows, columns))
    grid = Grid.regular((rows, columns), level.grid.spacing[:2]) if depth else level.grid
    shape = np.maximum(
        np.rint(side * grid.spacing[::-1] * grid.shape / (grid.spacing[::-1] * grid.shape).max()), 1
    )
    grid = grid.rescaled((grid.shape / shape)[::-1])
    picture = cv2.resize(picture, grid.shape[::-1], interpolation=cv2.INTER_AREA)
    return picture[::-1] if depth else picture, grid
