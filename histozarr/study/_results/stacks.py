"""Opening a stack."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from histozarr._units import PixelSize
from histozarr.formats._arrays import (
    StoredPixels,
)
from histozarr.formats._stores import (
    Location,
    read_attributes,
)
from histozarr.grids._grid import Grid
from histozarr.methods._fit import NO_ERROR_MAP
from histozarr.study._results.recipes import Recipe, Variable, location_of, read_stack_record

if TYPE_CHECKING:
    import xarray as xr


def open_stack(location: Location, pixel_size: PixelSize | None = None) -> xr.Dataset:
    """Open a sample's aligned stains and MRI maps, lazily.

    Its `y` and `x` are mm in the guide stain. `mri_x`, `mri_y` and `mri_z` give each pixel's
    world position. Vectors and tensors are along the section's x, its y and their cross product.
    `tissue` is true on the guide's tissue. `mri_error` says how many mm a pixel of the guide may be
    from its true position, and `mri_error_NAME` says so of each further stain.

    Args:
        location: the stack's store.
        pixel_size: another one than the stored, down to the scanner's. The values then come
            straight from the study's image stores, with one interpolation.

    Returns:
        A dataset with a variable for each stain and map.

    Raises:
        InputError: if the store is no stack, or `pixel_size` needs stores that are gone.
    """
    import xarray as xr

    location = location_of(location)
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
    for name in lazy.keys() - record["layers"].keys() - {"tissue"}:
        stack[name].attrs["units"] = "mm"
    for name in record.get("labels", []):
        stack[name].attrs["kind"] = "labels"
    if not record.get("has_errors"):
        stack.attrs["error_map"] = NO_ERROR_MAP
    stack.encoding["source"] = location
    return stack
