"""Sections as one lazy volume: each voxel takes the nearest section that has tissue there."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._interpolation import covers, interpolate
from histozarr.grids._lazy import Pixels
from histozarr.images._image import Image
from histozarr.images._pyramid import pyramid_grids
from histozarr.images._sampling import sample
from histozarr.transforms._base import Transform
from histozarr.transforms._sheets import Sheet


@dataclass(frozen=True)
class Leaf:
    """A section, ready to be looked up.

    The sheet and the tissue are in the space of the sample's guide stain; `to_image` leads from
    there to the image. `recolour` is applied to its `(channels, N)` values.
    """

    image: Image
    sheet: Sheet
    tissue: Array
    tissue_grid: Grid
    to_image: Transform | None
    recolour: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Page:
    """A section before it is opened: its world box, and how far from its surface it stands for."""

    low: Array
    high: Array
    reach: float
    open: Callable[[], Leaf]


def reconstruct(pages: Sequence[Page], like: Image, grid: Grid) -> tuple[Image, Image]:
    """The volume, with the channels of `like`, and the number of each voxel's page, from 1."""
    values = [_Filled(pages, level, like) for level in pyramid_grids(grid, average=True)]
    origin = [_Filled(pages, level, None) for level in pyramid_grids(grid, average=False)]
    return (
        Image(values, name=like.name, channels=like.channels),
        Image(origin, name=f"origin of {like.name}", kind="labels"),
    )


@functools.lru_cache(maxsize=128)
def _opened(page: Page) -> Leaf:
    return page.open()


class _Filled(Pixels):
    def __init__(self, pages: Sequence[Page], grid: Grid, like: Image | None) -> None:
        dtype = like.dtype if like else np.dtype(np.uint32 if len(pages) >= 2**16 else np.uint16)
        super().__init__(grid, like._pyramid[0].channels if like else 1, dtype)
        self._pages, self._numbers_only = pages, like is None
        self._blank = like._blank if like else 0

    def read(self, window: Window) -> Array:
        grid = self.grid.window(window)
        out = np.full((self.channels, grid.size), self._blank, self.dtype)
        nearest, voxel = np.full(grid.size, np.inf, np.float32), float(grid.spacing.max())
        for number, page in enumerate(self._pages, start=1):
            reach = max(page.reach, voxel / 2)
            box = grid._window_within(page.low - reach, page.high + reach)
            if box is None:
                continue
            leaf = _opened(page)
            places, points, distances = _hits(leaf, grid, box, reach)
            nearer = distances < nearest[places]
            places, points = places[nearer], points[nearer]
            nearest[places] = distances[nearer]
            if len(places):
                out[:, places] = number if self._numbers_only else self._values(leaf, points, voxel)
        return out.reshape(-1, *grid.shape)

    def _values(self, leaf: Leaf, points: Array, voxel: float) -> Array:
        values = np.empty((self.channels, len(points)), self.dtype)
        points = leaf.to_image._map(points) if leaf.to_image else points
        sample(leaf.image._level_for(voxel), points, "linear", self._blank, values)
        return leaf.recolour(values)


def _hits(leaf: Leaf, grid: Grid, box: Window, reach: float) -> tuple[Array, Array, Array]:
    """The flat indices of the voxels on its tissue, its points there, and their distances."""
    sheet, inner = leaf.sheet, grid.window(box)
    to_plane = np.linalg.inv(sheet.frame.matrix) @ inner.affine
    z, y, x = np.ix_(*(np.arange(n, dtype=np.float32) for n in inner.shape))
    across = to_plane[2].astype(np.float32)
    heights = across[0] * x + across[1] * y + (across[2] * z + across[3])
    index = np.nonzero((heights > sheet.low[2] - reach) & (heights < sheet.high[2] + reach))
    local = (to_plane[:3, :3] @ index[::-1] + to_plane[:3, 3:]).T
    points, surface = sheet.look_up(local[:, :2])
    distances = np.abs(local[:, 2] - surface)
    kept = (distances <= reach) & covers(leaf.tissue_grid, points)
    kept &= interpolate(leaf.tissue[None], leaf.tissue_grid, points, "nearest")[0]
    places = [axis[kept] + part.start for axis, part in zip(index, box, strict=True)]
    return np.ravel_multi_index(places, grid.shape), points[kept], distances[kept]
