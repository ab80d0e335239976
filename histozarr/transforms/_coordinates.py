"""A transform as an array: where each pixel of a grid lands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._interpolation import interpolate
from histozarr.grids._lazy import Pixels
from histozarr.transforms._base import Transform

if TYPE_CHECKING:
    import xarray as xr

_EXACT_UP_TO = 4_000_000  # pixels
_STRIDES = (16, 4)
_TOLERANCE = 0.05  # pixels


class Coordinates(Pixels):
    """The target's x, y[, z] at each pixel."""

    def __init__(self, transform: Transform, grid: Grid) -> None:
        if not isinstance(grid, Grid) or grid.ndim != transform.source_ndim:
            raise InputError(
                f"{transform!r} maps from {transform.source_ndim}D, which {grid!r} is not. "
                "Give an image or grid in its source space, or use its inverse."
            )
        super().__init__(grid, transform.target_ndim, np.float64)
        self.transform = transform

    def read(self, window: Window) -> Array:
        grid = self.grid.window(window)
        return self.transform._map_grid(grid).T.reshape(self.channels, *grid.shape)

    def points(self, window: Window) -> Array:
        """A window's mapped points, `(N, d)`, to a twentieth of a pixel.

        At a scanner's resolution a deformation is linear over many pixels, so it is evaluated on
        a lattice and interpolated, wherever the lattice's own curvature shows that to be safe.
        """
        grid = self.grid.window(window)
        pixels = self.transform._detail / grid.spacing.max()
        for stride in _STRIDES if self.grid.size > _EXACT_UP_TO and pixels < np.inf else ():
            if 2 * stride > pixels:
                continue
            first = np.array([part.start // stride - 1 for part in window])
            last = np.array([(part.stop - 1) // stride + 2 for part in window])
            steps = [stride] * grid.ndim
            lattice = self.grid._reindexed(last - first + 1, steps, first[::-1] * stride)
            coarse = self.transform._map_grid(lattice).T.reshape(-1, *lattice.shape)
            axes = range(1, coarse.ndim)
            error = max(np.abs(np.diff(coarse, 2, axis)).max() for axis in axes) / 4
            if error < _TOLERANCE * np.abs(np.diff(coarse)).mean() / stride:
                return interpolate(coarse, lattice, grid.points()).T
        return self.transform._map_grid(grid)


def coordinate_array(transform: Transform, grid: Grid) -> xr.DataArray:
    """The lazy array behind `Transform.coordinates`."""
    axes = list("xyz"[: transform.target_ndim])
    return Coordinates(transform, grid).to_xarray({"axis": axes}, "coordinates")
