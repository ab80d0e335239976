"""The regions that a table has a row for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from skimage.measure import points_in_poly

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers
from histozarr.images._image import Image
from histozarr.transforms._base import Transform


class Regions(Protocol):
    """Regions have whole numbers, and may overlap."""

    def members(self, points: Array) -> tuple[Array, Array]:
        """For points of the guide: the indices of those in a region, and that region's number."""

    def columns(self, numbers: Array) -> dict[str, Any]:
        """What names these regions in a table."""


class WholeSample:
    """One region."""

    def members(self, points: Array) -> tuple[Array, Array]:
        return np.arange(len(points)), np.zeros(len(points), int)

    def columns(self, numbers: Array) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Voxels:
    """Those of a `grid`, into whose space `way` leads."""

    grid: Grid
    way: Transform

    def members(self, points: Array) -> tuple[Array, Array]:
        landed = self.way(points)
        inside = np.flatnonzero(covers(self.grid, landed))
        index = np.floor(self.grid.to_index(landed[inside]) + 0.5).astype(int).T[::-1]
        return inside, np.ravel_multi_index(tuple(index), self.grid.shape, mode="clip")

    def columns(self, numbers: Array) -> dict[str, Any]:
        return dict(zip("ijk", np.unravel_index(numbers, self.grid.shape)[::-1], strict=True))

    def sections(self, points: Array) -> Array:
        """How many cross-sections of a voxel a square millimetre of the guide makes, there."""
        steps = self.grid.inverse_affine[:3, :3] @ self.way.jacobian(points)
        return np.linalg.norm(np.cross(steps[:, :, 0], steps[:, :, 1]), axis=1)


@dataclass(frozen=True)
class Labels:
    """Those of an atlas, with their `names` if it has any."""

    atlas: Image
    way: Transform
    names: dict[int, str] | None

    def members(self, points: Array) -> tuple[Array, Array]:
        labels = self.atlas.at(self.way(points))
        inside = np.flatnonzero(np.isfinite(labels))
        return inside, labels[inside].astype(np.int64)

    def columns(self, numbers: Array) -> dict[str, Any]:
        if self.names is None:
            return {"label": numbers}
        return {"label": numbers, "name": [self.names.get(n) for n in numbers.tolist()]}


@dataclass(frozen=True)
class Bins:
    """Ranges of a map's values. Each holds its lower edge, and the last its upper one too."""

    values: Image
    way: Transform
    edges: Array

    def members(self, points: Array) -> tuple[Array, Array]:
        values = self.values.at(self.way(points))
        inside = np.flatnonzero((self.edges[0] <= values) & (values <= self.edges[-1]))
        return inside, np.digitize(values[inside], self.edges[1:-1])

    def columns(self, numbers: Array) -> dict[str, Any]:
        low, high = self.edges[numbers], self.edges[numbers + 1]
        return {"bin": (low + high) / 2, "bin_low": low, "bin_high": high}


@dataclass(frozen=True)
class Outlined:
    """A named area on a stain, as polygons of an outline and holes. `way` leads to that stain."""

    name: str
    polygons: Sequence[Sequence[Array]]
    way: Callable[[Array], Array] | None


@dataclass(frozen=True)
class Annotations:
    """Areas that a user drew. Those of one name are one region."""

    areas: Sequence[Outlined]

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(area.name for area in self.areas))

    def members(self, points: Array) -> tuple[Array, Array]:
        inside = np.zeros((len(self._names), len(points)), bool)
        landed = {way: way(points) if way else points for way in {a.way for a in self.areas}}
        for area in self.areas:
            for outline, *holes in area.polygons:
                at = landed[area.way]
                near = (at >= np.min(outline, axis=0)) & (at <= np.max(outline, axis=0))
                index = np.flatnonzero(near.all(axis=1))
                index = index[points_in_poly(at[index], outline)]
                for hole in holes:
                    index = index[~points_in_poly(at[index], hole)]
                inside[self._names.index(area.name), index] = True
        numbers, index = np.nonzero(inside)
        return index, numbers

    def columns(self, numbers: Array) -> dict[str, Any]:
        return {"annotation": [self._names[n] for n in numbers]}
