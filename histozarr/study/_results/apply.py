"""Carry a file through a transform: an image, labels, a table of points, or annotations."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from histozarr._cluster import Scheduler, check_choice, scheduler_for
from histozarr._errors import InputError
from histozarr._units import PixelSize
from histozarr.formats._conversion import size_of
from histozarr.formats._geojson import map_geojson
from histozarr.formats._opening import open_over
from histozarr.formats._point_tables import read_points, write_points
from histozarr.formats._stores import Location, absolute, is_store
from histozarr.formats._transform_files import Space, image_of, open_transform
from histozarr.formats._transform_store import saved_grids
from histozarr.formats._writers import write_any
from histozarr.grids._grid import Grid
from histozarr.grids._interpolation import Interpolation
from histozarr.images._directions import Convention
from histozarr.images._image import Image, Kind
from histozarr.images._resampling import resample
from histozarr.images._splatting import splat_on
from histozarr.transforms._base import Chain, Transform
from histozarr.transforms._linear import Affine, Translation

if TYPE_CHECKING:
    from distributed import Client

Units = Literal["mm", "pixels"]


def apply(
    transform: Transform | Location,
    file: Location,
    out: Location,
    *,
    inverse: bool = False,
    source: Space | None = None,
    target: Space | None = None,
    units: Units | None = None,
    pixel_size: PixelSize | None = None,
    kind: Kind | None = None,
    convention: Convention | None = None,
    interpolation: Interpolation | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
) -> None:
    """Carry `file` from a transform's source to its target, or back with `inverse`, into `out`.

    Between a slice and a volume, an image's own dimension settles the direction.
    A 2D image goes into a volume by `splat`.

    Args:
        transform: a transform, or anything that `open_transform` opens.
        file: an image, a `.csv` of points, or `.geojson` annotations.
        out: where to write it; an image's format follows this name.
        inverse: carry from the target to the source.
        source, target: the two images, where the transform does not record their grids, or to
            put the result on another grid.
        units: of the points in a 2D image. By default a table's are mm, unless its headings say
            `x_px`, and GeoJSON's are pixels from the corner, as QuPath writes them.
        pixel_size: of an image file. By default, a picture without one spans the fit's image.
        kind, convention: as for `open_image`.
        interpolation: as for `resample`.
        client, workers: as for `convert`.
    """
    check_choice(client, workers)
    if absolute(file) == absolute(out):
        raise InputError(f"{out}: is the input. Write to another name.")
    if units not in (None, "mm", "pixels"):
        raise InputError(f"units: {units!r} is neither mm nor pixels.")
    grids: tuple[Grid | None, Grid | None] = (None, None)
    if not isinstance(transform, Transform):
        grids = saved_grids(absolute(transform)) if is_store(absolute(transform)) else grids
        transform = open_transform(transform, source, target)
    grids = (
        image_of(source).grid if source else grids[0],
        image_of(target).grid if target else grids[1],
    )
    path = Path(absolute(file))
    if path.suffix.lower() in (".geojson", ".json"):
        way = _Direction(transform, grids, inverse)
        carry = way.in_units(units or "pixels", corner=0.5, planes_only=True)
        in_mm = units == "mm" or way.start is None or way.start.ndim == 3
        longest = way.forward._detail / (
            1 if in_mm or way.start is None else way.start.spacing.max()
        )
        map_geojson(path, Path(absolute(out)), carry.source_ndim, carry, longest)
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        table = read_points(path)
        if units and table.unit and units != table.unit:
            raise InputError(f"{path}: its headings say {table.unit}, but `units` says {units}.")
        way, unit = _Direction(transform, grids, inverse), units or table.unit or "mm"
        points, ndim = table.points, way.forward.source_ndim
        if points.shape[1] < ndim or points[:, ndim:].any():  # a z of 0 is how some tools write 2D
            raise InputError(
                f"{path}: its points are {points.shape[1]}D, but this way starts in {ndim}D. "
                "Check `inverse`."
            )
        write_points(
            Path(absolute(out)),
            replace(table, points=way.in_units(unit)(points[:, :ndim]), unit=unit),
        )
    else:
        image = open_over(file, grids[inverse], pixel_size, kind=kind, convention=convention)
        way = _Direction(transform, grids, inverse, image.ndim, image.name)
        size = size_of(image) * (way.end.size if way.end else 0) // image.grid.size
        with scheduler_for(client, workers, size) as scheduler:
            write_any(way.carry(image, interpolation, scheduler), absolute(out), scheduler)


class _Direction:
    """A transform in the direction asked for, with the grids at its two ends."""

    def __init__(
        self,
        transform: Transform,
        grids: tuple[Grid | None, Grid | None],
        inverse: bool,
        ndim: int = 0,
        name: str = "",
    ) -> None:
        if ndim and ndim not in (transform.source_ndim, transform.target_ndim):
            raise InputError(f"{name}: is {ndim}D, and so in neither space of {transform!r}.")
        if ndim and transform.source_ndim != transform.target_ndim:
            inverse = ndim == transform.target_ndim
        self.forward = transform.inverse() if inverse else transform
        self.start, self.end = grids[::-1] if inverse else grids
        self._names = ("target", "source") if inverse else ("source", "target")

    def _needed(self, end: bool) -> Grid:
        grid = self.end if end else self.start
        if grid is None:
            raise InputError(
                f"This needs the grid of the transform's {self._names[end]}. "
                f"Give that image as `{self._names[end]}`."
            )
        return grid

    def in_units(self, units: str, corner: float = 0.0, planes_only: bool = False) -> Transform:
        """The map between pixel coordinates, in which the first pixel's centre is at `corner`."""
        links = [self.forward]
        for end, ndim in enumerate((self.forward.source_ndim, self.forward.target_ndim)):
            if units == "pixels" and not (planes_only and ndim == 3):
                to_mm = Translation(np.full(ndim, -corner)).then(
                    Affine(self._needed(bool(end)).affine)
                )
                links = [*links, to_mm.inverse()] if end else [to_mm, *links]
        return Chain(links)

    def carry(
        self, image: Image, interpolation: Interpolation | None, scheduler: Scheduler
    ) -> Image:
        """The image on the grid at the far end."""
        if image.ndim < self.forward.target_ndim:
            return splat_on(scheduler, image, self.forward, self._needed(end=True), None)[0]
        grid, fill = self._needed(end=True), image._blank
        return resample(image, self.forward.inverse(), grid, interpolation=interpolation, fill=fill)
