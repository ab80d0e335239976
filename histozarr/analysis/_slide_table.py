"""One slide's rows: sums by region, a window at a time, and the columns that follow from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from histozarr._errors import InputError
from histozarr.analysis._axes import fibre_products, in_reference, main_axes, map_products
from histozarr.analysis._quantities import Quantity
from histozarr.analysis._regions import (
    Annotations,
    Bins,
    Labels,
    Outlined,
    Regions,
    Voxels,
    WholeSample,
)
from histozarr.formats._detections import Cells
from histozarr.grids._grid import Array, Grid, Window
from histozarr.images._image import Image
from histozarr.images._splatting import group_sums
from histozarr.study._results.recipes import Recipe
from histozarr.transforms._distortion import size_change

_DETECTIONS = 200_000  # at a time

Sums = tuple[Array, dict[str, Array]]  # the regions' numbers, and `(rows, regions)` sums by name


@dataclass(frozen=True)
class Request:
    """What `measure` was asked for, of one stain in one stack."""

    recipe: Recipe
    stain: str
    quantity: Quantity
    by: str
    grid: str | Grid | None
    edges: Array | None
    maps: Sequence[str]
    max_error: float | None
    side: int  # of a cell, in the slide's pixels

    def regions(self) -> Regions:
        """Those that `by` names."""
        recipe = self.recipe
        if self.by == "sample":
            return WholeSample()
        if self.by == "voxel" and isinstance(self.grid, str):
            image, way = recipe.volume(self.grid)
            return Voxels(image.grid, way)
        if self.by == "voxel":
            return Voxels(self.grid or recipe.reference.grid, recipe.to_mri)  # type: ignore[arg-type]
        if self.by == "annotations" and self.by not in recipe.layers:
            ways = {stain: recipe.transform(stain) for stain in recipe.tables("annotations")}
            return Annotations(
                [
                    Outlined(name, polygons, way)
                    for stain, way in ways.items()
                    for name, polygons in recipe.table("annotations", stain)
                ]
            )
        if self.edges is not None:
            return Bins(*recipe.volume(self.by), self.edges)
        names = recipe.table("names", self.by)
        return Labels(*recipe.volume(self.by), None if names is None else dict(names))


class SlideTable:
    """What every window of one slide shares: its masks, transforms and calibration."""

    def __init__(self, request: Request) -> None:
        recipe, stain = request.recipe, request.stain
        self._request, self.regions, guide = request, request.regions(), recipe.record["guide"]
        self._tissue, self._to_mri = recipe.tissue(stain), recipe.to_mri
        to_stain = recipe.transform(stain)
        self._to_stain, self._to_guide = to_stain, to_stain and to_stain.inverse()
        # What the guide's own `mask` or `crop` leaves out was not fitted.
        self._fitted = recipe.tissue(guide) if to_stain and recipe.is_chosen(guide) else None
        self._maps = {name: recipe.volume(name) for name in request.maps}
        self._error = recipe.error(stain) if recipe.has_errors else None
        slide, self._means = recipe.image(stain), None
        self.found: dict = {}
        self._cells = slide.grid.rescaled(request.side)
        self._ends = slide.grid.to_world([np.array(slide.grid.shape[::-1]) - 0.5])[0]
        if request.quantity.what != "cell_density":
            channel = recipe.record.get("channels", {}).get(stain)
            self._means, self.found = request.quantity.means(
                slide, request.side, self._tissue, channel
            )

    def sums(self, window: Window) -> Sums | None:
        """Over the tissue in a window of cells. Bare glass is not read."""
        cells = self._cells.window(window)
        labels = self._tissue.at(cells.points(), fill=0)
        if not (on := np.flatnonzero(labels)).size:
            return None
        own = cells.points()[on]
        points = self._to_guide(own) if self._to_guide else own
        # A last cell may reach beyond the slide.
        sizes = ((self._ends - own) / cells.spacing + 0.5).clip(0, 1).prod(axis=1)
        in_guide, to_mri = sizes * cells.spacing.prod(), self._to_mri.jacobian(points)
        jacobians = to_mri
        if self._to_stain:
            back = np.linalg.inv(self._to_stain.jacobian(points))
            in_guide, jacobians = in_guide * np.abs(np.linalg.det(back)), to_mri @ back
        errors = self._error(points) if self._error else np.full(len(points), np.nan)
        whole = in_guide * np.abs(size_change(to_mri))
        kept = self._kept(points, errors) & (labels[on] == 1)
        areas = whole * kept
        terms = {"whole": whole, "area": areas, "error": _weighted(errors, areas)}
        if isinstance(self.regions, Voxels):
            terms["sections"] = in_guide * kept * self.regions.sections(points)
        if self._means is not None:
            values = self._means.read(window).reshape(-1, cells.size)[:, on]
            is_tensor = len(values) == 3
            terms["quantity"] = (
                fibre_products(values, jacobians) * areas if is_tensor else _weighted(values, areas)
            )
        for name, (image, way) in self._maps.items():
            if image.kind == "scalar":
                terms[f"map {name}"] = _weighted(image.at(way(points)), areas)
            else:
                flat = self._request.quantity.what == "orientation"
                products = map_products(image, way(points))
                products = in_reference(products, way.jacobian(points), to_mri, flat)
                terms[f"map {name}"] = products * areas
        index, numbers = self.regions.members(points)
        return _grouped(numbers, {name: np.atleast_2d(t)[:, index] for name, t in terms.items()})

    def _kept(self, points: Array, errors: Array) -> Array:
        kept = np.ones(len(points), bool)
        if self._request.max_error is not None:
            kept &= errors <= self._request.max_error
        if self._fitted:
            kept &= self._fitted.at(points, fill=0) > 0
        return kept

    def counts(self) -> tuple[Sums, list[str]]:
        """The detected cells of each class, each in the region where its own centre lies."""
        recipe, stain = self._request.recipe, self._request.stain
        points, classes, names = Cells(*recipe.table("cells", stain))
        points, classes, parts = np.reshape(points, (-1, 2)), np.asarray(classes, int), []
        for first in range(0, max(len(points), 1), _DETECTIONS):
            own, kinds = points[first : first + _DETECTIONS], classes[first : first + _DETECTIONS]
            labels, at = (
                self._tissue.at(own, fill=0),
                self._to_guide(own) if self._to_guide else own,
            )
            # A cell shows that there is tissue, even where none was found.
            kept = labels == 1 if recipe.is_chosen(stain) else labels != 2
            kept &= self._kept(at, self._error(at) if self._error else labels)
            index, numbers = self.regions.members(at[kept])
            ones = kinds[kept][index] == np.arange(len(names))[:, None]
            parts.append(_grouped(numbers, {"cells": ones}))
        return _merged(parts), names

    def columns(
        self, parts: Sequence[Sums | None], counted: tuple[Sums, list[str]] | None
    ) -> dict[str, Any]:
        """The table's own columns, from the sums of all windows and any `counts`."""
        numbers, sums = _merged([part for part in (*parts, counted and counted[0]) if part])
        none = np.zeros((6, len(numbers)))
        areas, cells = sums.get("area", none)[0], sums.get("cells", none)
        areas = np.where(cells.any(axis=0) & (areas == 0), self._cells.spacing.prod(), areas)
        quantity, rows = self._request.quantity, areas > 0
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = areas / np.maximum(sums.get("whole", none)[0], areas)
            own: dict[str, Array] = {"area": areas}
            if counted:
                own["cell_density"] = cells.sum(axis=0) / areas
                for name, count in zip(counted[1], cells, strict=False):
                    own[f"cell_density_{name}"] = count / areas
                own["cell_count"] = cells.sum(axis=0).round().astype(int)
            elif quantity.what == "orientation":
                fibres, dispersion = main_axes(sums.get("quantity", none))
                own |= dict(zip(("fibre_x", "fibre_y", "fibre_z"), fibres.T, strict=True))
                own["dispersion"] = dispersion
            else:
                own[quantity.name] = np.divide(*sums.get("quantity", none)[:2])
            for name, (image, _) in self._maps.items():
                total = sums.get(f"map {name}", none)
                if image.kind == "scalar":
                    own[name] = total[0] / total[1]
                    continue
                main = main_axes(total)[0]
                own |= {f"{name}_{axis}": main[:, n] for n, axis in enumerate("xyz")}
                if quantity.what == "orientation":
                    cosines = np.abs((main * fibres).sum(axis=1))
                    own[f"angle_to_{name}"] = np.degrees(np.arccos(cosines.clip(0, 1)))
            own.setdefault("coverage", sums["sections"][0] if "sections" in sums else shares)
            own.setdefault("error", np.divide(*sums.get("error", none)[:2]))
        own |= {name: np.full(len(numbers), value) for name, value in self.found.items()}
        return self.regions.columns(numbers[rows]) | {k: v[rows] for k, v in own.items()}


def is_usable_map(image: Image) -> bool:
    """Whether a region has a mean, or a main direction, of it."""
    plain = image.kind == "scalar" and image.channels is None
    return image.ndim == 3 and (plain or image.kind in ("vector", "tensor"))


def check_request(request: Request, key: str) -> None:
    """Refuse what a stack cannot give, before any work."""
    recipe, by = request.recipe, request.by
    if request.max_error is not None and not recipe.has_errors:
        raise InputError(f"max_error: {key} has no error map. Run its study again.")
    for name in request.maps:
        if not is_usable_map(recipe.volume(name)[0]):
            raise InputError(f"maps: {name} is not a scalar, vector or tensor map of the MRI.")
    if isinstance(request.grid, str):
        recipe.volume(request.grid)
    if by in ("voxel", "sample") or (by == "annotations" and by not in recipe.layers):
        return
    image = recipe.volume(by)[0]
    if request.edges is None and image.kind != "labels":
        raise InputError(
            f"by: {by} is not a label map in {key}. Give it `kind: labels`, or `bins`."
        )
    if image.channels:
        raise InputError(f"by: {by} has several values in each voxel.")


def _weighted(values: Array, areas: Array) -> Array:
    """What a mean is the ratio of. Beyond a map's field of view its values are NaN."""
    values = values.ravel()
    return np.array([np.nan_to_num(values) * areas, np.isfinite(values) * areas])


def _grouped(numbers: Array, terms: Mapping[str, Array]) -> Sums:
    distinct, sums = group_sums(numbers, np.vstack(list(terms.values())))
    starts = np.cumsum([len(rows) for rows in terms.values()])[:-1]
    return distinct, dict(zip(terms, np.split(sums, starts), strict=True))


def _merged(parts: Sequence[Sums]) -> Sums:
    heights = {name: len(rows) for _, sums in parts for name, rows in sums.items()}
    if not heights:
        return np.empty(0, int), {}
    terms = {
        name: np.hstack([sums.get(name, np.zeros((height, len(n)))) for n, sums in parts])
        for name, height in heights.items()
    }
    return _grouped(np.concatenate([numbers for numbers, _ in parts]), terms)
