"""The picture by which a fit is judged: source, target, and the edges of one on the other."""

import io

import numpy as np
import PIL.Image
from scipy import ndimage
from skimage.feature import canny

from histozarr.grids._grid import Array, Grid
from histozarr.registration._greyscale import Greyscale
from histozarr.transforms._base import Transform

_SIDE = 480
_EDGE_COLOUR = (255, 90, 0)


def view_grid(source: Greyscale, side: int = _SIDE) -> Grid:
    """A picture's grid over the source's tissue; for a volume, over its middle axial slice."""
    margin = 0.04 * (source.high - source.low).max()
    low, high = source.low[:2] - margin, source.high[:2] + margin
    return Grid.covering(low, high, float((high - low).max()) / (side - 1))


def view_points(source: Greyscale, grid: Grid) -> Array:
    """The source's points that a picture on `grid` shows."""
    points = grid.points()
    return points if source.ndim == 2 else np.column_stack([points, np.full(len(points), source.centre[2])])


def grey_view(image: Greyscale, points: Array, grid: Grid) -> Array:
    """The image at `points`, stretched to 8 bits."""
    values = image.sampler(float(grid.spacing[0]), points[::97], masked=False)(points).reshape(grid.shape)
    low, high = np.percentile(values[::2, ::2], [0.5, 99.5])
    return np.rint(255 * ((values - low) / (high - low or 1)).clip(0, 1)).astype(np.uint8)


def edges_of(view: Array) -> Array:
    """The main outlines in a view."""
    smooth = ndimage.gaussian_filter(view.astype(np.float32), 2)
    slopes = np.hypot(ndimage.sobel(smooth, 0), ndimage.sobel(smooth, 1))
    strong = max(np.percentile(slopes, 85), 0.25 * np.percentile(slopes, 99.5), 1e-3)
    return canny(smooth, sigma=0, low_threshold=0.6 * strong, high_threshold=strong, mode="nearest")


def overlay(source: Greyscale, target: Greyscale, transform: Transform) -> bytes:
    """A PNG of three panels: the source, the target on it, and that with the source's edges."""
    grid = view_grid(source)
    points = view_points(source, grid)
    mapped = transform._map_grid(grid) if source.ndim == 2 else transform._map(points)
    fixed, warped = grey_view(source, points, grid), grey_view(target, mapped, grid)
    panels = np.repeat(np.hstack([fixed, warped, warped])[..., None], 3, axis=2)
    panels[:, -grid.shape[1] :][edges_of(fixed)] = _EDGE_COLOUR
    picture = io.BytesIO()
    PIL.Image.fromarray(panels).save(picture, "PNG", compress_level=1)
    return picture.getvalue()
