"""Steps for a dense displacement field, which never fold it."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import splat
from histozarr.registration._bases import Basis, Forces, Free, as_points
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

    def step(self, links: Sequence[Transform], forces: Sequence[Forces], boldness: float) -> Array:
        A, b = blocks_on(self._grid, forces, boldness)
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


def blocks_on(nodes: Grid, forces: Sequence[Forces], boldness: float) -> tuple[Array, Array]:
    """Each point's block, shared among the nodes round it, which bounds the true matrix.

    `A` is `(d, d, *shape)` and `b` is `(d, *shape)`.
    """
    ndim = forces[0].b.shape[1]
    A, b = np.zeros((*nodes.shape, ndim * ndim)), np.zeros((*nodes.shape, ndim))
    for force in forces:
        points = as_points(force.inputs)
        A += splat(force.A.reshape(len(points), -1), nodes, points)
        b += splat(force.b, nodes, points)
    second, first = (np.moveaxis(sums, -1, 0).astype("f4", order="C") for sums in (A / boldness, b))
    return second.reshape(ndim, *first.shape), first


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
    in_pixels = np.tensordot(grid.inverse_affine[:-1, :-1], vectors[:ndim], 1).astype(np.float32)
    edges = [np.diff(in_pixels, axis=ndim - k) for k in range(ndim)]
    for k, edge in enumerate(edges):
        edge[k] += 1
    smallest = np.full([n - 1 for n in grid.shape], np.inf, np.float32)
    for corner in itertools.product([slice(None, -1), slice(1, None)], repeat=ndim):
        u, v, *w = (
            edge[(slice(None), *corner[: ndim - 1 - k], slice(None), *corner[ndim - k :])]
            for k, edge in enumerate(edges)
        )
        size = u[0] * v[1] - u[1] * v[0]
        if w:
            size = (
                size * w[0][2]
                + (u[1] * v[2] - u[2] * v[1]) * w[0][0]
                + (u[2] * v[0] - u[0] * v[2]) * w[0][1]
            )
        np.minimum(smallest, size, out=smallest)
    return smallest
