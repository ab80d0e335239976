"""Interpolation of in-memory arrays at scattered points.

Arrays are `(channels, [z,] y, x)`. Beyond the outermost pixel centres, edge values continue.
"""

from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import ndimage

from histozarr._kernels import kernel, strict_kernel
from histozarr.grids._grid import Array, Grid

Interpolation: TypeAlias = Literal["nearest", "linear", "spline"]

_BATCH = 512


def interpolate(values: Array, grid: Grid, points: Array, how: Interpolation = "linear") -> Array:
    """`values` at `(N, d)` points in mm, as `(channels, N)`.

    The nearest value keeps its type. Others are float32, unless that would lose digits.
    """
    if how == "nearest":
        places = _nearest(grid.inverse_affine, _planar(points), np.array(grid.shape[::-1]))
        if values.flags.c_contiguous:
            return values.reshape(len(values), -1).take(places, axis=1)
        return values[(slice(None), *np.unravel_index(places, grid.shape))]
    dtype = np.result_type(values.dtype, np.float32)
    if how == "spline":
        index = np.nan_to_num(grid.to_index(points)).T[::-1]
        return np.stack([ndimage.map_coordinates(v, index, dtype, mode="nearest") for v in values])
    if values.dtype not in (np.uint8, np.uint16):
        values = values.astype(dtype, copy=False)
    out = np.empty((len(values), len(points)), dtype)
    linear = _bilinear if grid.ndim == 2 else _trilinear
    linear(_read_only(values), grid.inverse_affine, _planar(points), out)
    return out


def covers(grid: Grid, points: Array) -> Array:
    """Which points lie on the grid's pixels, which reach half a pixel past their centres."""
    reach = np.array(grid.shape[::-1]) / 2
    offsets = grid.to_index(points).T
    offsets += (0.5 - reach)[:, None]
    return np.logical_and.reduce(np.abs(offsets, out=offsets) <= reach[:, None] + 1e-6)


def _read_only(array: Array) -> Array:
    # numba compiles anew for each layout and writability; this leaves one of each.
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _planar(points: Array) -> Array:
    return _read_only(np.asarray(points, np.float64).T)


@strict_kernel
def _nearest(to_index: Array, points: Array, sides: Array) -> Array:
    """The flat index of the pixel nearest to each point."""
    places, stride = np.zeros(points.shape[1], np.int64), 1
    x, y, z = points[0], points[1], points[-1]
    for axis, side in enumerate(sides):
        row = to_index[axis]
        a, b, d, offset = row[0], row[1], row[2] * (len(sides) == 3), row[-1] + 0.5
        for n in range(len(places)):
            position = a * x[n] + b * y[n] + d * z[n] + offset
            position = position if position > 0 else 0.0  # NaN becomes 0
            places[n] += stride * np.int64(np.int32(min(position, side - 1.0)))
        stride *= side
    return places


@kernel
def _cell(position: float, side: int) -> tuple[np.uint64, np.uint64, float]:
    """The two pixels round a fractional index, and the share of the second."""
    position = position if position > 0 else 0.0  # NaN becomes 0
    position = position if position < side - 1 else side - 1.0
    low = np.floor(position)
    # On a pixel's centre no neighbour is read, so that a NaN there does not spread.
    return np.uint64(np.int32(low)), np.uint64(np.int32(np.ceil(position))), position - low


@kernel
def _mix(first: Any, second: Any, share: Any) -> Any:
    return first + share * (second - np.float32(1) * first)  # the factor makes integers float


# Both work a batch at a time: the arithmetic vectorises only when kept apart from the look-ups.


@kernel
def _bilinear(values: Array, to_index: Array, points: Array, out: Array) -> None:
    channels, rows, columns = values.shape
    cells, shares = np.empty((2, 2, _BATCH), np.uint32), np.empty((2, _BATCH), out.dtype)
    for start in range(0, points.shape[1], _BATCH):
        count = min(_BATCH, points.shape[1] - start)
        x, y = points[0, start:], points[1, start:]
        for axis, side in enumerate((columns, rows)):
            a, b, offset = to_index[axis]
            low, high, share = cells[axis, 0], cells[axis, 1], shares[axis]
            for n in range(count):
                low[n], high[n], share[n] = _cell(a * x[n] + b * y[n] + offset, side)
        for c in range(channels):
            plane, row = values[c], out[c, start:]
            for n in range(count):
                x0, x1, y0, y1 = cells[0, 0, n], cells[0, 1, n], cells[1, 0, n], cells[1, 1, n]
                top = _mix(plane[y0, x0], plane[y0, x1], shares[0, n])
                row[n] = _mix(top, _mix(plane[y1, x0], plane[y1, x1], shares[0, n]), shares[1, n])


@kernel
def _trilinear(values: Array, to_index: Array, points: Array, out: Array) -> None:
    channels, slices, rows, columns = values.shape
    cells, shares = np.empty((3, 2, _BATCH), np.uint32), np.empty((3, _BATCH), out.dtype)
    for start in range(0, points.shape[1], _BATCH):
        count = min(_BATCH, points.shape[1] - start)
        x, y, z = points[0, start:], points[1, start:], points[2, start:]
        for axis, side in enumerate((columns, rows, slices)):
            a, b, d, offset = to_index[axis]
            low, high, share = cells[axis, 0], cells[axis, 1], shares[axis]
            for n in range(count):
                low[n], high[n], share[n] = _cell(a * x[n] + b * y[n] + d * z[n] + offset, side)
        for c in range(channels):
            box, row = values[c], out[c, start:]
            for n in range(count):
                x0, x1, y0, y1 = cells[0, 0, n], cells[0, 1, n], cells[1, 0, n], cells[1, 1, n]
                z0, z1, u, v = cells[2, 0, n], cells[2, 1, n], shares[0, n], shares[1, n]
                near = _mix(
                    _mix(box[z0, y0, x0], box[z0, y0, x1], u),
                    _mix(box[z0, y1, x0], box[z0, y1, x1], u),
                    v,
                )
                far = _mix(
                    _mix(box[z1, y0, x0], box[z1, y0, x1], u),
                    _mix(box[z1, y1, x0], box[z1, y1, x1], u),
                    v,
                )
                row[n] = _mix(near, far, shares[2, n])
