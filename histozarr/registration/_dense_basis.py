"""Steps for a dense displacement field, which never fold it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage

from histozarr._kernels import strict_kernel
from histozarr.grids._grid import Array, Grid
from histozarr.registration._bases import Basis, Forces, Free
from histozarr.registration._regularisers import dense_spectrum, weights_by_order
from histozarr.transforms._base import Transform
from histozarr.transforms._fields import DisplacementField

_CONJUGATE_STEPS = 8
SMALLEST_CELL = 0.15  # of its undeformed size


class DenseBasis(Basis):
    """Solves `(A + L) δ = −g` by conjugate gradients. The cosine transform diagonalises `L`."""

    def __init__(self, links: Sequence[Transform], place: int, free: Free, extent: float) -> None:
        super().__init__(links, place, place + 1, {place: free})
        field: DisplacementField = links[place]  # type: ignore[assignment]
        self._grid, self._shape = field.grid, field.vectors.shape
        weights = weights_by_order(free.regularisers, field.target_ndim) / extent
        self._spectrum = (2 * dense_spectrum(field.grid, weights)).astype(np.float32)
        self._rest = np.asarray(free.rest)
        self._axes = tuple(range(1, len(self._shape)))
        self._movable = (self.low < self.high).reshape(self._shape)

    def _waves(self, vectors: Array) -> Array:
        return fft.dctn(vectors.astype(np.float32, copy=False), axes=self._axes, norm="ortho")

    def _vectors(self, waves: Array) -> Array:
        return fft.idctn(waves, axes=self._axes, norm="ortho")

    def _strain(self, links: Sequence[Transform]) -> Array:
        return self._waves((self.parameters(links) - self._rest).reshape(self._shape))

    def penalty(self, links: Sequence[Transform]) -> float:
        return float((self._spectrum * self._strain(links) ** 2).sum(dtype=float) / 2)

    def step(
        self, links: Sequence[Transform], forces: Sequence[Forces], relaxation: float
    ) -> Array:
        A, b = blocks_on(self._grid, forces, relaxation)
        typical = np.einsum("ii...->i...", A).mean(axis=self._axes, keepdims=True)
        diagonal = self._spectrum + 1e-3 * typical.mean() + np.float32(1e-30)

        # All in the cosine basis, where the regulariser and the preconditioner are products.
        def push(waves: Array) -> Array:
            pushed = np.einsum("ij...,j...->i...", A, self._vectors(waves))
            return self._waves(pushed) + diagonal * waves

        residual = -self._waves(b) - self._spectrum * self._strain(links)
        solution = conjugate_gradients(push, residual, 1 / (diagonal + typical), _CONJUGATE_STEPS)
        return (self._vectors(solution) * self._movable).ravel()

    def moved(self, links: Sequence[Transform], step: Array) -> list[Transform]:
        """Take the step, but hold it back wherever it would crush a cell."""
        at = self.parameters(links).reshape(self._shape)
        step = (at.ravel() + step).clip(self.low, self.high).reshape(self._shape) - at
        floor = None
        for _ in range(12):
            cells = smallest_corners(at + step, self._grid)
            if floor is None and cells.min() < SMALLEST_CELL:
                floor = np.minimum(smallest_corners(at, self._grid) - 1e-9, SMALLEST_CELL)
            if floor is None or not (crushed := cells < floor).any():
                return self.with_parameters(links, (at + step).ravel())
            held = ndimage.maximum_filter(np.pad(crushed, (0, 1)), 4).astype(np.float32)
            step = step * (1 - ndimage.uniform_filter(held, 3))
        return list(links)


def blocks_on(nodes: Grid, forces: Sequence[Forces], relaxation: float) -> tuple[Array, Array]:
    """Each point's block, shared among the nodes round it, which bounds the true matrix.

    `A` is `(d, d, *shape)` and `b` is `(d, *shape)`.
    """
    ndim = forces[0].b.shape[1]
    sums = np.zeros((nodes.size, ndim * ndim + ndim), np.float32)
    for inputs, A, b in forces:
        cells, shares = (
            _grid_cells(inputs, nodes) if isinstance(inputs, Grid) else _cells(inputs, nodes)
        )
        blocks = (np.ascontiguousarray(part, np.float32).reshape(len(cells), -1) for part in (A, b))
        _splat(*blocks, cells, shares, np.cumprod((1, *nodes.shape[:0:-1])), sums)
    planar = np.ascontiguousarray(sums.T).reshape(-1, *nodes.shape)
    return (planar[:-ndim] / np.float32(relaxation)).reshape(ndim, ndim, *nodes.shape), planar[
        -ndim:
    ]


def _cells(points: Array, nodes: Grid) -> tuple[Array, Array]:
    """Each point's first node, and how far on from it the point lies along each axis."""
    return _cells_at(np.ascontiguousarray(nodes.to_index(points).T), np.array(nodes.shape[::-1]))


@strict_kernel
def _cells_at(index: Array, sides: Array) -> tuple[Array, Array]:
    cells, shares = np.zeros(index.shape[1], np.int64), np.empty(index.shape[::-1], np.float32)
    stride = 1
    for axis, side in enumerate(sides):
        for n, position in enumerate(index[axis]):
            position = min(position, side - 1.0) if position > 0 else 0.0  # NaN becomes 0
            first = min(int(position), max(side - 2, 0))
            cells[n] += stride * first
            shares[n, axis] = position - first
        stride *= side
    return cells, shares


@functools.lru_cache(maxsize=2)
def _grid_cells(grid: Grid, nodes: Grid) -> tuple[Array, Array]:
    return _cells(grid.points(), nodes)


@strict_kernel
def _splat(A: Array, b: Array, cells: Array, shares: Array, strides: Array, sums: Array) -> None:
    count = A.shape[1]
    for n in range(len(cells)):
        if A[n, 0] == 0 and A[n, count - 1] == 0 and b[n, 0] == 0 and b[n, 1] == 0:
            continue  # beside the tissue
        for corner in range(1 << len(strides)):
            node, share = cells[n], np.float32(1)
            for axis in range(len(strides)):
                if corner >> axis & 1:
                    node, share = node + strides[axis], share * shares[n, axis]
                else:
                    share *= np.float32(1) - shares[n, axis]
            if share > 0:
                for k in range(count):
                    sums[node, k] += share * A[n, k]
                for k in range(b.shape[1]):
                    sums[node, count + k] += share * b[n, k]


def conjugate_gradients(
    push: Callable[[Array], Array], residual: Array, easing: Array, steps: int
) -> Array:
    """Roughly solve `push(x) = residual`, with the diagonal preconditioner `easing`."""
    solution, direction = np.zeros_like(residual), residual * easing
    agreement = first = np.vdot(residual, direction)
    for _ in range(steps):
        if not agreement > 1e-3 * first:
            break
        pushed = push(direction)
        length = agreement / np.vdot(direction, pushed)
        solution += length * direction
        residual = residual - length * pushed
        eased = residual * easing
        agreement, before = np.vdot(residual, eased), agreement
        direction = eased + agreement / before * direction
    return solution


def smallest_corners(vectors: Array, grid: Grid) -> Array:
    """Each cell's least Jacobian determinant at a corner; a bilinear cell has no lower one."""
    ndim = grid.ndim
    in_pixels = grid.inverse_affine[:-1, :-1] @ vectors[:ndim].reshape(ndim, -1)
    smallest = _smallest_corners(in_pixels.reshape(ndim, -1, *grid.shape[-2:]))
    return smallest if ndim == 3 else smallest[0]


@strict_kernel
def _smallest_corners(moves: Array) -> Array:
    """Of `(d, z, y, x)` moves in pixels. In 2D there is one z."""
    deep = int(len(moves) == 3)
    mx, my, mz = moves[0], moves[1], moves[-1]
    smallest = np.empty((len(mx) - deep, mx.shape[1] - 1, mx.shape[2] - 1), np.float32)
    for z, y, x in np.ndindex(*smallest.shape):
        least = np.inf
        for corner in range(4 << deep):
            i, j, k = x + (corner & 1), y + (corner >> 1 & 1), z + (corner >> 2)
            u0, u1 = mx[k, j, x + 1] - mx[k, j, x] + 1, my[k, j, x + 1] - my[k, j, x]
            v0, v1 = mx[k, y + 1, i] - mx[k, y, i], my[k, y + 1, i] - my[k, y, i] + 1
            size = u0 * v1 - u1 * v0
            if deep:
                u2, v2 = mz[k, j, x + 1] - mz[k, j, x], mz[k, y + 1, i] - mz[k, y, i]
                size *= mz[z + 1, j, i] - mz[z, j, i] + 1
                size += (u1 * v2 - u2 * v1) * (mx[z + 1, j, i] - mx[z, j, i])
                size += (u2 * v0 - u0 * v2) * (my[z + 1, j, i] - my[z, j, i])
            least = min(least, size)
        smallest[z, y, x] = least
    return smallest
