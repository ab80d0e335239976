"""Pull an image through a transform, one window at a time."""

from typing import get_args

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._interpolation import Interpolation, covers, interpolate
from histozarr.grids._lazy import Pixels
from histozarr.images._image import Image
from histozarr.images._pyramid import halved_grid
from histozarr.transforms._base import Chain, Transform
from histozarr.transforms._coordinates import Coordinates
from histozarr.transforms._linear import Affine

# A cubic spline's prefilter decays by 0.27 a pixel: 16 pixels leave 1e-9.
_MARGINS = {"nearest": 1, "linear": 1, "spline": 16}
_MAX_WINDOW_BYTES = 2**27


def resample(
    image: Image,
    transform: Transform | None,
    like: Image | Grid,
    *,
    interpolation: Interpolation | None = None,
    fill: float = 0,
) -> Image:
    """`image` on the grid of `like`, lazily, with one interpolation.

    Args:
        image: what to read; the pyramid level is chosen to suit the new pixel size.
        transform: maps points of `like` to points of `image`; None if they share a space.
        like: an image or a grid.
        interpolation: `nearest`, `linear` or `spline`. Labels take the nearest, others linear.
        fill: the value where `image` has no pixels.

    Slides, photos and labels keep their type; interpolated volumes become floating point.
    """
    grid = like.grid if isinstance(like, Image) else like
    transform = Chain([transform or Affine.identity(grid.ndim)]).merged()
    if (transform.source_ndim, transform.target_ndim) != (grid.ndim, image.ndim):
        raise InputError(
            f"{transform!r} cannot bring the {image.ndim}D {image.name} onto a {grid.ndim}D grid. "
            "It must map points of `like` to points of the image: try its inverse."
        )
    interpolation = interpolation or ("nearest" if image.kind == "labels" else "linear")
    if interpolation not in get_args(Interpolation):
        raise InputError(f"interpolation {interpolation!r} is not nearest, linear or spline.")
    if image.kind == "labels" and interpolation != "nearest":
        raise InputError(f"{image.name} holds labels, which only `nearest` interpolation keeps.")
    magnification = _magnification(transform, grid)
    pyramid: list[Pixels] = []
    while not pyramid or max(pyramid[-1].grid.shape) > (256 if grid.ndim == 2 else 48):
        level = halved_grid(pyramid[-1].grid, image.kind == "scalar") if pyramid else grid
        # Levels double, so a little tolerance saves reading four times the pixels.
        source = image._level_for(1.1 * magnification * level.spacing.min())
        pyramid.append(Resampled(source, Coordinates(transform, level), interpolation, fill))
    return image._with_pyramid(pyramid)


def _magnification(transform: Transform, grid: Grid) -> float:
    """The typical length in the target of a millimetre on the grid."""
    probes = grid.rescaled(np.array(grid.shape[::-1]) / 5).points()
    lengths = np.linalg.norm(transform._jacobian(probes), ord=2, axis=(1, 2))
    return float(np.median(lengths))


def sample(source: Pixels, points: Array, how: Interpolation, fill: float, out: Array) -> None:
    """Write into `out`, `(channels, N)`, the values at `points`, reading only the box they span."""
    inside = covers(source.grid, points)
    if not inside.all():
        out[...] = fill
        if inside.any():
            values = np.empty((len(out), int(inside.sum())), out.dtype)
            sample(source, points[inside], how, fill, values)
            out[:, inside] = values
        return
    index = source.grid.to_index(points)
    low = np.floor(index.min(axis=0)).astype(int) + 1 - _MARGINS[how]
    high = np.ceil(index.max(axis=0)).astype(int) + _MARGINS[how]
    low, high = low.clip(0), np.minimum(high, source.grid.shape[::-1])
    size = np.prod(high - low, dtype=float) * source.channels * source.dtype.itemsize
    if size > _MAX_WINDOW_BYTES and len(points) > 1:  # a tilted plane spans a box far larger than it
        for half in np.array_split(np.argsort(index[:, np.argmax(high - low)]), 2):
            values = np.empty((len(out), len(half)), out.dtype)
            sample(source, points[half], how, fill, values)
            out[:, half] = values
        return
    window = tuple(map(slice, low[::-1].tolist(), high[::-1].tolist()))
    values = interpolate(source.read(window), source.grid.window(window), points, how)
    if out.dtype.kind in "iu" and values.dtype.kind == "f":
        values = np.rint(values, out=values).clip(np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
    out[...] = values > 0.5 if out.dtype == bool else values


class Resampled(Pixels):
    """`source`, read at `coordinates`."""

    def __init__(
        self, source: Pixels, coordinates: Coordinates, how: Interpolation, fill: float
    ) -> None:
        keeps_type = np.isfinite(fill) and (how == "nearest" or source.grid.ndim == 2)
        dtype = source.dtype if keeps_type else np.result_type(source.dtype, np.float32)
        super().__init__(coordinates.grid, source.channels, dtype)
        self._source, self._coordinates, self._how, self._fill = source, coordinates, how, fill

    def read(self, window: Window) -> Array:
        points = self._coordinates.points(window)
        out = np.empty((self.channels, len(points)), self.dtype)
        sample(self._source, points, self._how, self._fill, out)
        return out.reshape(self.channels, *self.grid.window(window).shape)
