"""Compiled Gauss-Newton blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from histozarr._kernels import kernel, strict_kernel
from histozarr._threads import side_by_side
from histozarr.grids._grid import Array, Grid

_BATCH = 128


def feature_blocks(
    grid: Grid,
    mapped: Array,
    fixed: Array,
    moving: Array,
    weights: Array,
    features_at: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Blocks of `½ Σ weights · |moving − fixed|²`, for displacements in the target.

    The grid's border must have no weight. Features are `(channels, N)`.
    """
    count, ndim = mapped.shape
    planar = np.ascontiguousarray(mapped.T)
    strides = np.cumprod((1, *grid.shape[:0:-1]))
    across = normals = np.empty((0, count), np.float32)
    if ndim > grid.ndim:
        normals = _normals(planar, grid.shape[1], grid.spacing.mean()).astype(np.float32)
        ahead, behind = side_by_side(
            lambda way: features_at((planar + way * normals).T), (0.5, -0.5)
        )
        across = ahead - behind
    A, b = np.zeros((count, ndim, ndim), np.float32), np.zeros((count, ndim), np.float32)
    _feature_blocks(fixed, moving, across, weights, planar, normals, strides, A, b)
    return A, b


@strict_kernel
def feature_distances(fixed: Array, moving: Array, floor: Any) -> Array:
    """At each point, the root of the features' mean squared difference plus `floor`."""
    distances = np.zeros(fixed.shape[1], np.float32)
    for c in range(len(fixed)):
        f, m = fixed[c], moving[c]
        for n in range(len(distances)):
            distances[n] += (m[n] - f[n]) * (m[n] - f[n])
    for n in range(len(distances)):
        distances[n] = np.sqrt(distances[n] / np.float32(len(fixed)) + floor)
    return distances


def pull_back(A: Array, b: Array, jacobians: Array) -> tuple[Array, Array]:
    """Blocks for displacements before a transform with these Jacobians, from those after it."""
    jacobians = jacobians.astype(np.float32)
    if len(jacobians) == 1:
        (jacobian,) = jacobians
        pulled = A.reshape(len(A), -1) @ np.kron(jacobian, jacobian)
        return pulled.reshape(len(A), *[jacobian.shape[1]] * 2), b @ jacobian
    return jacobians.swapaxes(1, 2) @ A @ jacobians, np.einsum("ni,nij->nj", b, jacobians)


@kernel
def _normals(points: Array, row: int, length: float) -> Array:
    """Normals of a surface whose `(3, N)` points come in rows of `row`."""
    count = points.shape[1]
    normals = np.zeros_like(points)
    x, y, z = points[0], points[1], points[2]
    for n in range(count):
        # One-sided at the borders, which have no weight but do feed their neighbours' features.
        i = n if (n + 1) % row else n - 1
        j = n if n + row < count else n - row
        ux, uy, uz = x[i + 1] - x[i], y[i + 1] - y[i], z[i + 1] - z[i]
        vx, vy, vz = x[j + row] - x[j], y[j + row] - y[j], z[j + row] - z[j]
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        scale = length / np.sqrt(nx * nx + ny * ny + nz * nz + 1e-40)
        normals[0, n], normals[1, n], normals[2, n] = nx * scale, ny * scale, nz * scale
    return normals


@strict_kernel
def _channel_sums(
    fixed: Array, moving: Array, across: Array, strides: Array, start: int, stop: int, sums: Array
) -> None:
    """Products of the slopes along the grid's axes and the normal, and of the residual, summed.

    The last three rows of `sums` hold the slopes. Each loop runs over whole slices, to vectorise.
    """
    count = stop - start
    sums[:] = 0
    gx, gy, gz = sums[9], sums[10], sums[11]
    for c in range(len(fixed)):
        f, m = fixed[c], moving[c]
        for axis, stride in enumerate(strides):
            # Both images' gradients are averaged: that holds over a longer step than either's.
            f1, m1, slope = f[start + stride :], m[start + stride :], sums[9 + axis]
            f0, m0 = f[start - stride :], m[start - stride :]
            for k in range(count):
                slope[k] = (m1[k] - m0[k] + f1[k] - f0[k]) * np.float32(0.25)
        if len(across):
            given = across[c, start:]
            for k in range(count):
                gz[k] = given[k]
        f, m = f[start:], m[start:]
        for row, (first, second) in enumerate(
            ((gx, gx), (gx, gy), (gx, gz), (gy, gy), (gy, gz), (gz, gz))
        ):
            total = sums[row]
            for k in range(count):
                total[k] += first[k] * second[k]
        for axis in range(3):
            total, slope = sums[6 + axis], sums[9 + axis]
            for k in range(count):
                total[k] += slope[k] * (m[k] - f[k])


@strict_kernel
def _feature_blocks(
    fixed: Array,
    moving: Array,
    across: Array,
    weights: Array,
    points: Array,
    normals: Array,
    strides: Array,
    A: Array,
    b: Array,
) -> None:
    count = fixed.shape[1]
    sx, sy, sz = strides[0], strides[1], strides[-1]
    volume, surface = len(strides) == 3, len(across) > 0
    sums, start, stop = np.empty((12, _BATCH), np.float32), 0, 0
    for n in range(sz, count - sz):
        if weights[n] == 0:
            continue
        if n >= stop:
            start, stop = n, min(n + _BATCH, count - sz)
            _channel_sums(fixed, moving, across, strides, start, stop, sums)
        k = n - start
        xx, xy, xz, yy, yz, zz = (
            sums[0, k],
            sums[1, k],
            sums[2, k],
            sums[3, k],
            sums[4, k],
            sums[5, k],
        )
        xr, yr, zr = sums[6, k], sums[7, k], sums[8, k]
        # Those three steps as vectors u, v, w in the target; their dual basis converts the sums.
        u0, u1 = (
            (points[0, n + sx] - points[0, n - sx]) / 2,
            (points[1, n + sx] - points[1, n - sx]) / 2,
        )
        v0, v1 = (
            (points[0, n + sy] - points[0, n - sy]) / 2,
            (points[1, n + sy] - points[1, n - sy]) / 2,
        )
        u2, v2, w0, w1, w2 = 0.0, 0.0, 0.0, 0.0, 1.0
        if volume or surface:
            u2, v2 = (
                (points[2, n + sx] - points[2, n - sx]) / 2,
                (points[2, n + sy] - points[2, n - sy]) / 2,
            )
        if surface:
            w0, w1, w2 = normals[0, n], normals[1, n], normals[2, n]
        elif volume:
            w0 = (points[0, n + sz] - points[0, n - sz]) / 2
            w1 = (points[1, n + sz] - points[1, n - sz]) / 2
            w2 = (points[2, n + sz] - points[2, n - sz]) / 2
        p = (v1 * w2 - v2 * w1, v2 * w0 - v0 * w2, v0 * w1 - v1 * w0)
        q = (w1 * u2 - w2 * u1, w2 * u0 - w0 * u2, w0 * u1 - w1 * u0)
        s = (u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0)
        determinant = u0 * p[0] + u1 * p[1] + u2 * p[2]
        if not abs(determinant) > 1e-24:
            continue
        once = weights[n] / determinant
        twice = once / determinant
        for i in range(b.shape[1]):
            b[n, i] = once * (p[i] * xr + q[i] * yr + s[i] * zr)
            x = twice * (p[i] * xx + q[i] * xy + s[i] * xz)
            y = twice * (p[i] * xy + q[i] * yy + s[i] * yz)
            z = twice * (p[i] * xz + q[i] * yz + s[i] * zz)
            for j in range(b.shape[1]):
                A[n, i, j] = x * p[j] + y * q[j] + z * s[j]
