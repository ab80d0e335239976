"""From stacks to one table: what the microscope shows, beside the MRI there."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from numpy.typing import ArrayLike

from histozarr._cluster import scheduler_for
from histozarr._errors import InputError, InputWarning
from histozarr._units import Length, parse_length
from histozarr.analysis._quantities import Function, Quantity
from histozarr.analysis._slide_table import Request, SlideTable, check_request, is_usable_map
from histozarr.formats._conversion import size_of
from histozarr.formats._stores import Location, absolute
from histozarr.formats._writers import save_image
from histozarr.grids._grid import Array, Grid
from histozarr.grids._lazy import tiles
from histozarr.images._accepting import as_grid
from histozarr.images._cell_means import cell_side
from histozarr.images._image import Image, pixels_of
from histozarr.study._jobs.layout import file_name
from histozarr.study._results.catalog import Catalog, as_catalog
from histozarr.study._results.recipes import Recipe
from histozarr.tissue._dyes import DEFAULT_DYES, DEFAULT_THRESHOLD, Dyes, Threshold

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

_CELLS_PER_VOXEL = 4  # along each side
_NOTHING = 1e-4  # of the area
_MAX_CELLS = 2_000_000
_TASK_PIXELS, _TASK_CELLS = 4096, 400  # along each side, at most
_NOT_METADATA = ("stains", "maps", "guide", "reference", "path")


def measure(
    catalog: Catalog | Location,
    stain: str | Sequence[str],
    *,
    quantity: str | Function = "stained_fraction",
    by: str = "voxel",
    grid: str | Image | Grid | None = None,
    bins: int | ArrayLike | None = None,
    maps: str | Sequence[str] | None = None,
    max_error: Length | None = None,
    dye: str = "DAB",
    threshold: Threshold = DEFAULT_THRESHOLD,
    dyes: Dyes = DEFAULT_DYES,
    channel: str | int | None = None,
    nifti: Location | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """A quantity in every stack that has a stain, by region, with the MRI maps' means.

    Slides are read at full resolution, as one dask graph: on your cluster, if you have a client.
    Glass, and what the study has a slide `ignore`, is left out.

    Args:
        catalog: from `open_catalog` or a search; or an output folder, or one stack.
        stain: one or several.
        quantity: `stained_fraction`, `optical_density`, `intensity`, `cell_density` or
            `orientation`. Or a function that takes `([c,] y, x)` pixels, and returns a value for
            each or one for all.
        by: `voxel`, `sample`, `annotations`, the name of a label map or, with `bins`, of any map.
        grid: whose voxels: a map's or a template's name. By default, the reference's.
        bins: their edges, or how many equal ones span the map's values.
        maps: the maps to give beside it. By default, all the scalar ones; for `orientation`, the
            vector and tensor ones too.
        max_error: leave out tissue that may lie further than this from its true place.
        dye, threshold, dyes: as for `stained_fraction`.
        channel: of a fluorescence slide. By default, the one that the study names.
        nifti: a folder in which to write each sample's columns as volumes, for `by="voxel"`.
        client, workers: as for `convert`.

    Returns:
        A row for each sample, stain and region: `subject`, `sample`, `stain`, `verdict`, the
        metadata, the region, the `area` measured in mm² of the MRI, the quantity's columns, the
        maps', `coverage`, and the mean `error` in mm.

    Raises:
        InputError: if no stack has a stain, or one lacks what is asked of it.
    """
    import pandas as pd

    catalog, asked = as_catalog(catalog), Quantity(quantity, dye, threshold, dyes, channel)
    if by != "voxel" and (grid is not None or nifti is not None):
        raise InputError("`grid` and `nifti` go with by='voxel'.")
    slides = [slide for name in _listed(stain) for slide in _slides(catalog, name, asked, by)]
    edges = None if bins is None else _edges(bins, by, [recipe for _, _, recipe in slides])
    voxels = grid if grid is None or isinstance(grid, str) else as_grid(grid, "grid")
    limit = None if max_error is None else parse_length(max_error)
    tables, requests = [], []
    for key, name, recipe in slides:
        entry = catalog._entries[key]
        wanted = _usual_maps(recipe, entry["maps"], asked) if maps is None else _listed(maps)
        side = _side(recipe, name, voxels)
        requests.append(Request(recipe, name, asked, by, voxels, edges, wanted, limit, side))
        check_request(requests[-1], key)
        about = {k: v for k, v in entry.items() if k not in _NOT_METADATA}
        about = {"subject": None, "sample": None, "stain": name, **about}
        about["verdict"] = catalog._verdict(key, [name, by, str(voxels), *wanted])
        tables.append(_graph(requests[-1], about))
    size = sum(size_of(recipe.image(name)) for _, name, recipe in slides)
    with scheduler_for(client, workers, size) as scheduler:
        get = None if client is None and workers is None else scheduler.get
        found = dask.compute(*tables, scheduler=get)
    for request, table in zip(requests, found, strict=True) if nifti else ():
        _write_volumes(request, table, Path(absolute(os.fspath(nifti or ""))))
    table = pd.concat([each for each in found if len(each)] or found[:1], ignore_index=True)
    if "stained_fraction" in table and table["stained_fraction"].max() < _NOTHING:
        warnings.warn(
            f"No pixel is stained with {dye}. For another dye, such as a Nissl stain's, "
            "give `dye`; for a pale one, `threshold`.",
            InputWarning,
            stacklevel=2,
        )
    classes = table.columns[table.columns.str.startswith("cell_density_")]
    return table.fillna(dict.fromkeys(classes, 0))  # a slide may have no cell of some class


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _slides(
    catalog: Catalog, stain: str, quantity: Quantity, by: str
) -> list[tuple[str, str, Recipe]]:
    """Each stack that has the stain and the tables that are needed, with its spelling of it."""
    slides = []
    for key, entry in catalog._entries.items():
        spelt = [own for own in entry["stains"] if own.casefold() == str(stain).casefold()]
        slides += [(key, name, Recipe.of(catalog.location(key))) for name in spelt]
    if not slides:
        known = dict.fromkeys(own for entry in catalog._entries.values() for own in entry["stains"])
        listed = f" They have {', '.join(known)}." if known else ""
        raise InputError(f"No stack in this catalogue has the stain {stain!r}.{listed}")
    if quantity.what == "cell_density":
        slides = [slide for slide in slides if slide[1] in slide[2].tables("cells")]
    if by == "annotations":
        slides = [s for s in slides if s[2].tables("annotations") or by in s[2].layers]
    if not slides:
        key = "annotations" if by == "annotations" else "cells"
        raise InputError(f"No sample with {stain} has `{key}`. Name them in the study file.")
    return slides


def _usual_maps(recipe: Recipe, names: Sequence[str], quantity: Quantity) -> list[str]:
    images = {name: recipe.image(name) for name in names}
    kinds = ("scalar", "vector", "tensor") if quantity.what == "orientation" else ("scalar",)
    return [name for name, image in images.items() if is_usable_map(image) and image.kind in kinds]


def _edges(bins: Any, by: str, recipes: Sequence[Recipe]) -> Array:
    if by in ("voxel", "sample"):
        raise InputError("`bins` divide a map. Name it as `by`.")
    if isinstance(bins, int | np.integer) and bins > 0:
        volumes = {pixels_of(i).token: i for i in (recipe.volume(by)[0] for recipe in recipes)}
        values = [image.levels[0] for image in volumes.values()]
        ends = dask.compute(*(end for each in values for end in (each.min(), each.max())))
        bins = np.linspace(float(min(ends)), float(max(ends)), bins + 1)
    edges = np.asarray(bins, float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("bins: must be a number, or at least two edges in rising order.")
    return edges


def _side(recipe: Recipe, stain: str, grid: str | Grid | None) -> int:
    slide, voxel = recipe.image(stain).grid, recipe.reference.grid.spacing.min()
    if grid is not None:
        own = recipe.volume(grid)[0].grid if isinstance(grid, str) else grid
        voxel = min(voxel, own.spacing.min())
    affordable = slide.spacing.min() * (slide.size / _MAX_CELLS) ** 0.5
    return cell_side(slide, float(max(voxel / _CELLS_PER_VOXEL, affordable)))


def _graph(request: Request, about: Mapping[str, Any]) -> Any:
    cells = request.recipe.image(request.stain).grid.rescaled(request.side)
    side = min(max(_TASK_PIXELS // request.side, 1), _TASK_CELLS)
    shared = dask.delayed(SlideTable)(dask.delayed(request, traverse=False))
    parts = [shared.sums(window) for window in tiles(cells.shape, (side, side))]
    counted = shared.counts() if request.quantity.what == "cell_density" else None
    return dask.delayed(_table)(shared.columns(parts, counted), dask.delayed(about, traverse=False))


def _table(columns: dict[str, Any], about: Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd

    taken, rows = {"i", "j", "k", "label", *columns}, len(columns["area"])
    known = {f"metadata_{k}" if k in taken else k: [value] * rows for k, value in about.items()}
    return pd.DataFrame(known | columns)


def _write_volumes(request: Request, table: pd.DataFrame, folder: Path) -> None:
    """`SUBJECT_SAMPLE_STAIN_COLUMN.nii.gz`, with NaN where nothing was measured."""
    grid, record = request.regions().grid, request.recipe.record  # type: ignore[attr-defined]
    names = table.columns[table.columns.get_loc("area") + 1 :].drop(request.maps, errors="ignore")
    for name in names:
        values = np.full(grid.shape, np.nan, np.float32)
        values[table["k"], table["j"], table["i"]] = table[name]
        stem = "_".join(map(file_name, (record["subject"], record["sample"], request.stain, name)))
        save_image(Image.from_array(values, affine=grid.affine), folder / f"{stem}.nii.gz")
