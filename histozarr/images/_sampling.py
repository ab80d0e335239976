"""Values of a lazy array at scattered points, reading only the box that they span."""

import numpy as np

from histozarr.grids._grid import Array
from histozarr.grids._interpolation import Interpolation, covers, interpolate
from histozarr.grids._lazy import Pixels

# A cubic spline's prefilter decays by 0.27 a pixel: 16 pixels leave 1e-9.
_MARGINS = {"nearest": 1, "linear": 1, "spline": 16}
_MAX_WINDOW_BYTES = 2**27


def sample(source: Pixels, points: Array, how: Interpolation, fill: float, out: Array) -> None:
    """Write into `out`, `(channels, N)`, the values at `points`."""
    index = source.grid.to_index(points)
    least, most = index.min(axis=0), index.max(axis=0)
    within_edges = (least >= -0.5).all() and (most <= np.array(source.grid.shape[::-1]) - 0.5).all()
    if not within_edges and not (inside := covers(source.grid, points)).all():
        out[...] = fill
        if inside.any():
            values = np.empty((len(out), int(inside.sum())), out.dtype)
            sample(source, points.T[:, inside].T, how, fill, values)
            out[:, inside] = values
        return
    low, high = (
        np.floor(least).astype(int) + 1 - _MARGINS[how],
        np.ceil(most).astype(int) + _MARGINS[how],
    )
    low, high = low.clip(0), np.minimum(high, source.grid.shape[::-1])
    size = np.prod(high - low, dtype=float) * source.channels * source.dtype.itemsize
    if (
        size > _MAX_WINDOW_BYTES and len(points) > 1
    ):  # a tilted plane spans a box far larger than it
        for half in np.array_split(np.argsort(index[:, np.argmax(high - low)]), 2):
            values = np.empty((len(out), len(half)), out.dtype)
            sample(source, points[half], how, fill, values)
            out[:, half] = values
        return
    window = tuple(map(slice, low[::-1].tolist(), high[::-1].tolist()))
    values = interpolate(source.read(window), source.grid.window(window), points, how)
    if out.dtype.kind in "iu" and values.dtype.kind == "f":
        np.rint(values, out=values)
        if how == "spline":  # which overshoots
            values.clip(np.iinfo(out.dtype).min, np.iinfo(out.dtype).max, out=values)
    out[...] = values > 0.5 if out.dtype == bool else values
