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

_MAX_STRIDE = 16
_SAMPLES_PER_DETAIL = 32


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
        return self.points(window).T.reshape(self.channels, *grid.shape)

    def points(self, window: Window) -> Array:
        """A window's mapped points, `(N, d)`.

        At a scanner's resolution a deformation is linear over many pixels, so it is evaluated on
        a lattice and interpolated. The lattice is fixed to the whole grid: chunks do not show.
        """
        grid = self.grid.window(window)
        pixels = self.transform._detail / grid.spacing.max() / _SAMPLES_PER_DETAIL
        if pixels < 2 or pixels == np.inf:
            return self.transform._map_grid(grid)
        stride = int(min(pixels, _MAX_STRIDE))
        first = np.array([part.start // stride for part in window])
        last = np.array([(part.stop - 1) // stride + 1 for part in window])
        steps = [stride] * grid.ndim
        lattice = self.grid._reindexed(last - first + 1, steps, first[::-1] * stride)
        coarse = self.transform._map_grid(lattice).T.reshape(-1, *lattice.shape)
        return interpolate(coarse, lattice, grid.points()).T


def coordinate_array(transform: Transform, grid: Grid) -> xr.DataArray:
    """The lazy array behind `Transform.coordinates`."""
    axes = list("xyz"[: transform.target_ndim])
    return Coordinates(transform, grid).to_xarray({"axis": axes}, "coordinates")
