"""Interpolation of in-memory arrays at scattered points, and its adjoint.

Arrays are `(channels, [z,] y, x)`. Beyond the outermost pixel centres, edge values continue.
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from histozarr._kernels import kernel
from histozarr.grids._grid import Array, Grid

Interpolation: TypeAlias = Literal["nearest", "linear", "spline"]


def interpolate(values: Array, grid: Grid, points: Array, how: Interpolation = "linear") -> Array:
    """`values` at `(N, d)` points in mm, as `(channels, N)`.

    The nearest value keeps its type. Others are float32, unless that would lose digits.
    """
    if how == "nearest":
        index = np.floor(np.nan_to_num(grid.to_index(points)) + 0.5).T[::-1]
        index = index.clip(0, np.array(grid.shape)[:, None] - 1).astype(np.intp)
        return values[(slice(None), *index)]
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


def splat(amounts: Array, grid: Grid, points: Array) -> Array:
    """Share `(N, channels)` amounts among the pixels round each point: `([z,] y, x, channels)`."""
    sums = np.zeros((*(1,) * (3 - grid.ndim), *grid.shape, amounts.shape[1]), np.float64)
    _splat(_read_only(amounts), _planar(grid.to_index(points)), sums)
    return sums.reshape(*grid.shape, -1)


def covers(grid: Grid, points: Array) -> Array:
    """Which points lie on the grid's pixels, which reach half a pixel past their centres."""
    reach = np.array(grid.shape[::-1]) / 2
    return (np.abs(grid.to_index(points) + 0.5 - reach) <= reach + 1e-6).all(axis=1)


def _read_only(array: Array) -> Array:
    # numba compiles anew for each layout and writability; this leaves one of each.
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _planar(points: Array) -> Array:
    return _read_only(np.asarray(points, np.float64).T)


@kernel
def _cell(position: float, side: int) -> tuple[np.uint64, np.uint64, float]:
    """The two pixels round a fractional index, and the share of the second."""
    position = min(position, side - 1.0) if position > 0 else 0.0  # NaN becomes 0
    low = int(position)
    share = position - low
    # A neighbour with no share is not read, so that a NaN there does not spread.
    return np.uint64(low), np.uint64(low + (share > 0)), share


@kernel
def _bilinear(values: Array, to_index: Array, points: Array, out: Array) -> None:
    channels, rows, columns = values.shape
    m00, m01, m02 = to_index[0]
    m10, m11, m12 = to_index[1]
    for n in range(points.shape[1]):
        x, y = points[0, n], points[1, n]
        x0, x1, u = _cell(m00 * x + m01 * y + m02, columns)
        y0, y1, v = _cell(m10 * x + m11 * y + m12, rows)
        for c in range(channels):
            top = values[c, y0, x0] * (1 - u) + values[c, y0, x1] * u
            bottom = values[c, y1, x0] * (1 - u) + values[c, y1, x1] * u
            out[c, n] = top + (bottom - top) * v


@kernel
def _trilinear(values: Array, to_index: Array, points: Array, out: Array) -> None:
    channels, slices, rows, columns = values.shape
    m00, m01, m02, m03 = to_index[0]
    m10, m11, m12, m13 = to_index[1]
    m20, m21, m22, m23 = to_index[2]
    for n in range(points.shape[1]):
        x, y, z = points[0, n], points[1, n], points[2, n]
        x0, x1, u = _cell(m00 * x + m01 * y + m02 * z + m03, columns)
        y0, y1, v = _cell(m10 * x + m11 * y + m12 * z + m13, rows)
        z0, z1, w = _cell(m20 * x + m21 * y + m22 * z + m23, slices)
        for c in range(channels):
            near = (values[c, z0, y0, x0] * (1 - u) + values[c, z0, y0, x1] * u) * (1 - v)
            near += (values[c, z0, y1, x0] * (1 - u) + values[c, z0, y1, x1] * u) * v
            far = (values[c, z1, y0, x0] * (1 - u) + values[c, z1, y0, x1] * u) * (1 - v)
            far += (values[c, z1, y1, x0] * (1 - u) + values[c, z1, y1, x1] * u) * v
            out[c, n] = near + (far - near) * w


@kernel
def _splat(amounts: Array, index: Array, sums: Array) -> None:
    slices, rows, columns, channels = sums.shape
    for n in range(len(amounts)):
        x0, x1, u = _cell(index[0, n], columns)
        y0, y1, v = _cell(index[1, n], rows)
        z0, z1, w = _cell(index[2, n] if len(index) == 3 else 0.0, slices)
        for z, share in ((z0, 1 - w), (z1, w)):
            if share > 0:
                for c in range(channels):
                    amount = amounts[n, c] * share
                    sums[z, y0, x0, c] += amount * (1 - v) * (1 - u)
                    sums[z, y0, x1, c] += amount * (1 - v) * u
                    sums[z, y1, x0, c] += amount * v * (1 - u)
                    sums[z, y1, x1, c] += amount * v * u
