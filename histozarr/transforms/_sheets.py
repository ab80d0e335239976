"""A section's surface as a table over a plane, for going from the volume back to the section."""

import functools

import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers, interpolate
from histozarr.transforms._base import Transform, homogeneous
from histozarr.transforms._fields import split_off_affine
from histozarr.transforms._inverse import Inverse
from histozarr.transforms._linear import Affine, nearest_affine

_SIDE = 96  # nodes
_TOLERANCE = 0.01  # of the distance between nodes, for the last of the steps to a point
_TEAR = 0.3  # of the distance between nodes: a smooth map bends far less


def frame_of(transform: Transform, points: Array) -> Affine:
    """The rigid frame whose plane z = 0 lies nearest to where these 2D points land."""
    landed = transform(points)
    x, y = nearest_affine(points, landed).matrix[:3, :2].T
    axes = np.column_stack([x, np.cross(np.cross(x, y), x), np.cross(x, y)])
    return Affine(homogeneous(axes / np.linalg.norm(axes, axis=0), landed.mean(axis=0)))


class Sheet:
    """Over each point of a frame's plane: the section's x and y there, and its height.

    Args:
        transform: from the section into the volume.
        low, high: the box of the section that matters.
        frame: a rigid map into the volume, from a plane that the section lies near.
    """

    def __init__(self, transform: Transform, low: Array, high: Array, frame: Affine) -> None:
        margin = 0.05 * (high - low).max()
        nodes = Grid.covering(low - margin, high + margin, 1.1 * (high - low).max() / _SIDE)
        landed = frame.inverse()(transform._map_grid(nodes))
        self.frame, self.low, self.high = frame, landed.min(axis=0), landed.max(axis=0)
        step = (self.high - self.low)[:2].max() / _SIDE
        self._grid = Grid.covering(self.low[:2], self.high[:2], step)
        self._torn = transform if transform._is_torn else None
        if self._torn:
            table = self._exactly(self._torn, self._grid.points())
        else:
            flat = split_off_affine(nodes, landed[:, :2])
            found = Inverse(flat, _TOLERANCE * step)._map_grid(self._grid)
            heights = interpolate(landed[:, 2].reshape(1, *nodes.shape), nodes, found)
            table = np.vstack([found.T, heights])
        self._table = table.reshape(3, *self._grid.shape)

    def look_up(self, points: Array) -> tuple[Array, Array]:
        """For `(N, 2)` points of the plane, the section's points and their heights."""
        values = interpolate(self._table, self._grid, points)
        if self._torn:  # a table cannot be interpolated across a tear
            near = interpolate(self._tears[None], self._grid, points, "nearest")[0]
            near &= covers(self._grid, points)
            values[:, near] = self._exactly(self._torn, points[near])
        return values[:2].T, values[2]

    @functools.cached_property
    def _tears(self) -> Array:
        bends = ndimage.laplace(self._table[0]) ** 2 + ndimage.laplace(self._table[1]) ** 2
        return ndimage.binary_dilation(bends > (_TEAR * self._grid.spacing[0]) ** 2)

    def _exactly(self, transform: Transform, points: Array) -> Array:
        found = transform.inverse()._map(self.frame._map(np.pad(points, [(0, 0), (0, 1)])))
        return np.vstack([found.T, self.frame.inverse()._map(transform._map(found))[:, 2]])
