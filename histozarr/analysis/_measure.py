"""From stacks to one table: how much is stained, beside the MRI there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from histozarr._cluster import scheduler_for
from histozarr._errors import InputError
from histozarr.formats._conversion import size_of
from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers
from histozarr.images._splatting import group_sums
from histozarr.study._results.catalog import Catalog
from histozarr.study._results.recipes import Recipe
from histozarr.tissue._stains import DEFAULT_DYES, DEFAULT_THRESHOLD, Dyes, stained_fraction
from histozarr.transforms._distortion import size_change

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

_CELLS_PER_VOXEL = 4  # along each side
_MAX_CELLS = 2_000_000


def measure(
    catalog: Catalog,
    stain: str | Sequence[str],
    *,
    by: str = "voxel",
    maps: Sequence[str] | None = None,
    dye: str = "DAB",
    threshold: float = DEFAULT_THRESHOLD,
    dyes: Dyes = DEFAULT_DYES,
    client: Client | str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """The stained-area fraction in every stack that has a stain, with the MRI maps' means.

    Slides are read at full resolution, as one dask graph: on your cluster, if you have a client.

    Args:
        catalog: from `open_catalog`, or one of its searches.
        stain: one or several.
        by: `voxel` for each voxel of the reference MRI, `sample`, or the name of a label map.
        maps: the scalar maps to average; by default, all.
        dye, threshold, dyes: as for `stained_fraction`.
        client, workers: as for `convert`.

    Returns:
        A row for each sample, stain and region: `subject`, `sample`, `stain`, `verdict`, the
        metadata, the region (`i`, `j`, `k` or `label`), its tissue's `area` in mm² of the MRI,
        `stained_fraction`, and a column for each map.
    """
    import pandas as pd

    tables, size = [], 0
    for name in [stain] if isinstance(stain, str) else stain:
        found = catalog.search(stain=name)
        if not found:
            raise InputError(f"No stack in this catalogue has the stain {name!r}.")
        for key, entry in found._entries.items():
            recipe = Recipe.of(found.location(key))
            if by not in ("voxel", "sample") and recipe.image(by).kind != "labels":
                raise InputError(f"by: {by} is not a label map in {key}. Give it `kind: labels`.")
            slide = recipe.image(name)
            size += size_of(slide)
            cell = max(
                recipe.reference.grid.spacing.min() / _CELLS_PER_VOXEL,
                slide.grid.spacing.min() * (slide.grid.size / _MAX_CELLS) ** 0.5,
            )
            fractions = stained_fraction(
                slide, float(cell), dye=dye, threshold=threshold, dyes=dyes
            )
            about = {
                k: v
                for k, v in entry.items()
                if k not in ("stains", "maps", "guide", "reference", "path")
            }
            about = {"subject": None, "sample": None, "stain": name, **about}
            wanted = [m for m in entry["maps"] if _is_plain(recipe, m)] if maps is None else maps
            if unusable := [m for m in wanted if not _is_plain(recipe, m)]:
                raise InputError(f"maps: {unusable[0]} is not a scalar 3D map, so it has no mean.")
            tables.append(
                dask.delayed(_table)(
                    recipe, name, fractions.levels[0].data, fractions.grid, by, wanted, about
                )
            )
    with scheduler_for(client, workers, size) as scheduler:
        get = None if client is None and workers is None else scheduler.get
        return pd.concat(dask.compute(*tables, scheduler=get), ignore_index=True)


def _is_plain(recipe: Recipe, name: str) -> bool:
    image = recipe.image(name)
    return image.kind == "scalar" and image.channels is None


def _table(
    recipe: Recipe,
    stain: str,
    fractions: Array,
    cells: Grid,
    by: str,
    maps: Sequence[str],
    about: Mapping[str, Any],
) -> pd.DataFrame:
    import pandas as pd

    tissue = recipe.tissue(stain).at(cells.points(), fill=0) > 0
    to_stain, to_mri = recipe.transform(stain), recipe.to_mri
    in_guide = (
        cells.points()[tissue] if to_stain is None else to_stain.inverse()(cells.points()[tissue])
    )
    areas = np.abs(size_change(to_mri.jacobian(in_guide))) * cells.spacing.prod()
    if to_stain is not None:
        areas /= np.abs(size_change(to_stain.jacobian(in_guide)))

    def values_of(name: str) -> Array:
        return recipe.image(name).at((recipe.transform(name) or to_mri)(in_guide))

    reference, regions = recipe.reference.grid, np.zeros(len(in_guide))
    if by == "voxel":
        world = to_mri(in_guide)
        index = np.floor(reference.to_index(world) + 0.5).astype(int).T[::-1]
        regions = np.where(
            covers(reference, world),
            np.ravel_multi_index(tuple(index), reference.shape, mode="clip"),
            np.nan,
        )
    elif by != "sample":
        regions = values_of(by)
    inside = np.isfinite(regions)
    if recipe.record["guide"] in recipe.record["masks"]:  # what it leaves out was not fitted
        inside &= recipe.tissue(recipe.record["guide"]).at(in_guide, fill=0) > 0
    # Beyond a map's field of view its values are NaN, and weigh nothing.
    values = np.array([fractions.ravel()[tissue], *map(values_of, maps)])[:, inside]
    weights = np.isfinite(values) * areas[inside]
    distinct, sums = group_sums(
        regions[inside].astype(np.int64), np.vstack([weights, weights * np.nan_to_num(values)])
    )
    with np.errstate(invalid="ignore"):
        means = sums[len(values) :] / sums[: len(values)]
    taken = {"i", "j", "k", "label", "area", "stained_fraction", *maps}
    columns: dict[str, Any] = {
        f"metadata_{key}" if key in taken else key: [value] * len(distinct)
        for key, value in about.items()
    }
    if by == "voxel":
        columns |= dict(zip("ijk", np.unravel_index(distinct, reference.shape)[::-1], strict=True))
    elif by != "sample":
        columns["label"] = distinct
    return pd.DataFrame(
        {**columns, "area": sums[0], **dict(zip(["stained_fraction", *maps], means, strict=True))}
    )
