"""An image whose samples lie at scattered points."""

from functools import cached_property
from typing import Any, get_args

import numpy as np
import scipy
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid, Window, frozen
from histozarr.grids._interpolation import Interpolation
from histozarr.grids._lazy import Pixels
from histozarr.images._image import Image
from histozarr.transforms._base import Transform

_SPLINE_NEIGHBOURS = 40


class ScatteredImage:
    """`values`, `(N,)` or `(N, channels)`, at `(N, d)` `points` in mm: spots, cells, probes.

    >>> spots = ScatteredImage([[0, 0], [2, 0], [0, 2]], [0, 2, 4])
    >>> spots.at([[1, 1]]).tolist()
    [3.0]
    """

    def __init__(self, points: ArrayLike, values: ArrayLike) -> None:
        self.points, self.values = frozen(points), frozen(values)
        if (
            self.points.shape[1:] not in ((2,), (3,))
            or self.values.ndim not in (1, 2)
            or len(self.values) != len(self.points)
        ):
            raise InputError(
                f"Scattered values of shape {self.values.shape} need (N, 2) or (N, 3) points, not "
                f"{self.points.shape}."
            )
        self.ndim = self.points.shape[1]

    def at(
        self, points: ArrayLike, interpolation: Interpolation = "linear", fill: float = np.nan
    ) -> Array:
        """The values at other points.

        `linear` interpolates within Delaunay triangles and gives `fill` outside them; `spline`
        is a thin-plate spline through the neighbouring samples.
        """
        if interpolation not in get_args(Interpolation):
            raise InputError(f"interpolation: {interpolation!r} is not nearest, linear or spline.")
        values = getattr(self, f"_{interpolation}")(np.asarray(points, dtype=float))
        return np.where(np.isnan(values), fill, values)

    def moved(self, transform: Transform) -> "ScatteredImage":
        """The same values in the transform's target. Nothing is interpolated."""
        return ScatteredImage(transform(self.points), self.values)

    def to_image(
        self, like: Image | Grid, interpolation: Interpolation = "linear", fill: float = 0
    ) -> Image:
        """The values on a grid in the same space, lazily."""
        channels = [str(c) for c in range(self.values.shape[1])] if self.values.ndim == 2 else None
        return Image(
            [_Gridded(self, like.grid if isinstance(like, Image) else like, interpolation, fill)],
            channels=channels,
        )

    @cached_property
    def _nearest(self) -> Any:
        return scipy.interpolate.NearestNDInterpolator(self.points, self.values)

    @cached_property
    def _linear(self) -> Any:
        try:
            return scipy.interpolate.LinearNDInterpolator(self.points, self.values)
        except scipy.spatial.QhullError as error:
            raise InputError(
                "The points are too few, or too flat, to interpolate between. Use `nearest`."
            ) from error

    @cached_property
    def _spline(self) -> Any:
        return scipy.interpolate.RBFInterpolator(
            self.points, self.values, neighbors=_SPLINE_NEIGHBOURS
        )


class _Gridded(Pixels):
    def __init__(
        self, image: ScatteredImage, grid: Grid, interpolation: Interpolation, fill: float
    ) -> None:
        super().__init__(grid, image.values[0].size, np.float64)
        self._image, self._interpolation, self._fill = image, interpolation, fill

    def read(self, window: Window) -> Array:
        grid = self.grid.window(window)
        return self._image.at(grid.points(), self._interpolation, self._fill).T.reshape(
            -1, *grid.shape
        )
