"""A section's surface as a table over a plane, for going from the volume back to the section."""

import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import interpolate
from histozarr.transforms._base import Transform, homogeneous
from histozarr.transforms._fields import split_off_affine
from histozarr.transforms._linear import Affine, nearest_affine

_SIDE = 96  # nodes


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
        found = split_off_affine(nodes, landed[:, :2]).inverse()._map_grid(self._grid)
        heights = interpolate(landed[:, 2].reshape(1, *nodes.shape), nodes, found)
        self._table = np.vstack([found.T, heights]).reshape(3, *self._grid.shape)

    def look_up(self, points: Array) -> tuple[Array, Array]:
        """For `(N, 2)` points of the plane, the section's points and their heights."""
        values = interpolate(self._table, self._grid, points)
        return values[:2].T, values[2]
