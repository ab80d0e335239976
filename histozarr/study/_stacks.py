"""Aligned stacks: every stain and map of a sample on its guide stain's grid."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from histozarr._units import PixelSize
from histozarr.formats._arrays import (
    StoredPixels,
    create_pixel_array,
    shard_shape,
    write_axes,
    write_small,
    write_window,
)
from histozarr.formats._stores import (
    Location,
    absolute,
    finish_store,
    is_url,
    read_attributes,
    staged,
    write_file,
)
from histozarr.grids._grid import Grid
from histozarr.grids._lazy import tiles
from histozarr.study._jobs import Context
from histozarr.study._layout import file_name
from histozarr.study._recipes import OUTDATED, Layer, Recipe, Variable, read_stack_record
from histozarr.study._saving import inherited
from histozarr.study._sources import Operand

if TYPE_CHECKING:
    import xarray as xr


def write_stack(
    names: Mapping[str, str],
    layers: Mapping[str, Layer],
    chosen: Mapping[str, Operand],
    to_mri: str,
    reference: str,
    pixel_size: float | None,
    context: Context,
) -> None:
    """Write a sample's stack. A stain or map whose own jobs failed is left out, and it says so.

    `chosen` holds the stains whose tissue the user picked, by a mask or a number.
    """
    verdict, reasons = inherited(context, context.job.upstream)
    present = {
        name: vars(layer)
        for name, layer in layers.items()
        if all(map(context.succeeded, layer.keys))
    }
    record: dict[str, Any] = {
        **names,
        "layers": present,
        "to_mri": to_mri,
        "reference_image": reference,
    }
    recipe = Recipe(context.out, context.destination, record)
    grid, stored = recipe.grid(pixel_size), {}
    stains = [name for name in present if recipe.image(name).ndim == 2]
    with staged(context.destination, "stack") as staging:
        group = zarr.create_group(staging)
        labels: dict[str, list[str]] = {}
        for name, (pixels, leading) in recipe.variables(grid).items():
            shard, sizes = (
                shard_shape(pixels),
                {dim: len(values) for dim, values in leading.items()},
            )
            units = {"units": "mm"} if name not in present else {}
            array = create_pixel_array(
                group, _array_name(name, staging), pixels, sizes, shard, attributes=units
            )
            for window in tiles(grid.shape, shard):
                write_window(array, window, pixels.read_in_chunks(window))
            labels |= leading
            stored[name] = {
                "array": array.basename,
                "leading": leading,
                "dtype": pixels.dtype.name,
                "shard": shard,
            }
        write_axes(group, grid)
        record["masks"] = {}
        for name in chosen.keys() & present.keys():
            tissue = chosen[name].grey(context).tissue
            write_small(group, f"masks/{file_name(name)}", tissue.mask.view(np.uint8), ["y", "x"])
            record["masks"][name] = tissue.grid.affine.tolist()
        for dim, values in labels.items():
            write_small(group, _array_name(dim, staging), values, [dim])
        attributes = {
            **names,
            "verdict": verdict,
            "reasons": reasons,
            "stains": stains,
            "maps": [n for n in present if n not in stains],
        }
        accepted = [o.facts for o in context.upstream.values() if "accepted" in o.facts]
        if accepted:
            attributes["accepted"] = [reason for facts in accepted for reason in facts["accepted"]]
        facts: dict[str, Any] = {
            key: attributes[key] for key in ("guide", "reference", "stains", "maps")
        }
        facts |= {
            key: context.upstream[to_mri].facts.get(key) for key in ("mirrored", "similarity")
        }
        facts["stain_verdicts"] = {
            stain: inherited(context, [to_mri, *layers[stain].keys])[0] for stain in stains
        }
        record |= {
            "grid": grid._record(),
            "variables": stored,
            **context.record(verdict, reasons, facts=facts),
        }
        finish_store(staging, context.destination, "stack", record, attributes)


def _array_name(name: str, location: str) -> str:
    """Plain xarray shows this name, so `T2*` stays as it is wherever a path can hold a star."""
    return (
        file_name(name)
        if os.name == "nt" or is_url(location)
        else file_name(name).replace("~2A", "*")
    )


def mark_outdated(location: str, reasons: list[str]) -> None:
    """Make an earlier run's stack say that it could not be made again from today's inputs."""
    attributes = read_attributes(location)
    if "provenance" in attributes.get("histozarr", {}):
        attributes["histozarr"]["provenance"]["digest"] = None
        attributes |= {"verdict": "failed", "reasons": [OUTDATED, *reasons]}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_file(f"{location}/zarr.json", json.dumps(root).encode())


def open_stack(location: Location, pixel_size: PixelSize | None = None) -> xr.Dataset:
    """Open a sample's aligned stains and MRI maps, lazily.

    Its `y` and `x` are mm in the guide stain. `mri_x`, `mri_y` and `mri_z` give each pixel's
    world position. Vectors and tensors are along the section's x, its y and their cross product.

    Args:
        location: the stack's store.
        pixel_size: another one than the stored, down to the scanner's. The values then come
            straight from the study's image stores, with one interpolation.
    """
    import xarray as xr

    location = absolute(location)
    record = read_stack_record(location)
    if pixel_size is None:
        grid, variables = Grid(**record["grid"]), {}
        for name, stored in record["variables"].items():
            channels = int(np.prod([len(labels) for labels in stored["leading"].values()]))
            pixels = StoredPixels(
                f"{location}/{stored['array']}",
                record["id"],
                grid,
                channels,
                stored["dtype"],
                stored["shard"],
            )
            variables[name] = pixels, stored["leading"]
        lazy: Mapping[str, Variable] = variables
    else:
        recipe = Recipe.of(location)
        lazy = recipe.variables(recipe.grid(pixel_size))
    attributes = {
        key: value for key, value in read_attributes(location).items() if key != "histozarr"
    }
    stack = xr.Dataset(
        {name: pixels.to_xarray(leading, name) for name, (pixels, leading) in lazy.items()},
        attrs=attributes,
    )
    for axis in "xyz":
        stack[f"mri_{axis}"].attrs["units"] = "mm"
    stack.encoding["source"] = location
    return stack
