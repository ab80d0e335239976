"""Aligned stacks: every stain and map of a sample on its guide stain's grid."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from histozarr._errors import InputError, InputWarning
from histozarr._units import PixelSize, parse_pixel_size
from histozarr.formats._arrays import (
    StoredPixels,
    create_pixel_array,
    shard_shape,
    write_axes,
    write_small,
    write_window,
)
from histozarr.formats._opening import open_image
from histozarr.formats._stores import (
    Location,
    absolute,
    finish_store,
    is_url,
    join,
    read_attributes,
    read_record,
    staged,
    write_file,
)
from histozarr.formats._transform_files import open_transform
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels, tiles
from histozarr.images._directions import FULL_TENSOR
from histozarr.images._image import RGB, Image
from histozarr.images._resampling import resample
from histozarr.study._jobs import ACCEPTED, Context
from histozarr.study._layout import file_name
from histozarr.study._saving import inherited
from histozarr.study._sources import Operand
from histozarr.tissue._segmentation import tissue_mask
from histozarr.transforms._base import Chain, Transform
from histozarr.transforms._coordinates import Coordinates

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_SIDE = 1024  # pixels, of a stack as it is stored
_OUTDATED = "This is an earlier run's stack: its inputs have changed, and the last run failed."
_ROOT = "../../.."  # from a stack to the output folder

Variable = tuple[Pixels, dict[str, list[str]]]  # values, and the labels along each leading axis


@dataclass(frozen=True)
class Layer:
    """An image, and the way to it from the guide stain: along `forward`, then against `back`."""

    image: str
    forward: str | None = None
    back: str | None = None

    @property
    def keys(self) -> list[str]:
        """The stores it is made from."""
        return [key for key in (self.image, self.forward, self.back) if key]


class Recipe:
    """How a stack is made from its study's stores, on any grid."""

    def __init__(self, out: str, location: str, record: Mapping[str, Any]) -> None:
        self._out, self._location, self.record = out, location, record
        self.layers = {name: Layer(**layer) for name, layer in record["layers"].items()}

    @classmethod
    def of(cls, stack: Location) -> Recipe:
        """The recipe of a stored stack, whose sources must still be those that it was made from."""
        location = absolute(stack)
        record, out = _read_stack_record(location), join(location, _ROOT)
        for key, digest in record["provenance"]["upstream"].items():
            now = (
                read_attributes(f"{out}/{key}")
                .get("histozarr", {})
                .get("provenance", {})
                .get("digest")
            )
            if digest and now != digest.removesuffix(ACCEPTED):
                cause = "has changed since" if now else "is missing"
                raise InputError(
                    f"{location}: was made from {key}, which {cause}. "
                    "Keep the output folder together, or run the study again."
                )
        return cls(out, location, record)

    def image(self, name: str) -> Image:
        """A stain or map, in its own space."""
        if name not in self.layers:
            raise InputError(
                f"The stack of {self.record['sample']} has no {name!r}. "
                f"It has {', '.join(self.layers)}."
            )
        return open_image(f"{self._out}/{self.layers[name].image}")._named(name)

    def transform(self, name: str) -> Transform | None:
        """The map from the guide stain to a stain or map."""
        layer = self.layers[name]
        links = [open_transform(f"{self._out}/{layer.forward}")] if layer.forward else []
        links += [open_transform(f"{self._out}/{layer.back}").inverse()] if layer.back else []
        return Chain(links) if links else None

    def tissue(self, name: str) -> Image:
        """A stain's tissue, in its own space: what the user chose, or else what is found."""
        if name not in self.record["masks"]:
            return tissue_mask(self.image(name))
        mask = zarr.open_array(f"{self._location}/masks/{file_name(name)}", mode="r")
        return Image.from_array(mask[...], affine=self.record["masks"][name], kind="labels")

    @property
    def guide(self) -> Image:
        """The stain whose space the stack is in."""
        return self.image(self.record["guide"])

    @property
    def reference(self) -> Image:
        """The reference MRI."""
        return open_image(f"{self._out}/{self.record['reference_image']}")

    @property
    def to_mri(self) -> Transform:
        """The map from the guide stain to the reference MRI."""
        return open_transform(f"{self._out}/{self.record['to_mri']}")

    def grid(self, pixel_size: PixelSize | None = None) -> Grid:
        """The guide stain's field of view, at this pixel size or at the stored one."""
        guide = self.guide
        if pixel_size is not None:
            return guide.grid.with_spacing(parse_pixel_size(pixel_size))
        if "grid" in self.record:
            return Grid(**self.record["grid"])
        return next(grid for grid in guide.grids if max(grid.shape) <= _LONGEST_SIDE)

    def aligned(self, name: str, grid: Grid) -> Image:
        """A stain or map on a grid in the guide stain's space."""
        image = self.image(name)
        return resample(image, self.transform(name), grid, fill=image._blank)

    def variables(self, grid: Grid) -> dict[str, Variable]:
        """Everything in the stack, lazily."""
        variables = {name: _variable(name, self.aligned(name, grid)) for name in self.layers}
        world = _Remembered(Coordinates(self.to_mri, grid))
        return variables | {
            f"mri_{axis}": (_Picked(world, [n]), {}) for n, axis in enumerate("xyz")
        }


def _variable(name: str, image: Image) -> Variable:
    pixels, axes = image._pyramid[0], list("xyz")
    if image.kind == "tensor":
        return _Picked(pixels, FULL_TENSOR.ravel().tolist()), {"axis": axes, "other_axis": axes}
    if image.kind == "vector":
        return pixels, {"axis": axes}
    if image.channels is None:
        return pixels, {}
    dim = (
        "c"
        if image.channels == RGB
        else f"{name}_{'volume' if image._facts.get('series') else 'channel'}"
    )
    return pixels, {dim: list(image.channels)}


class _Remembered(Pixels):
    """Keeps its last window, which `mri_x`, `mri_y` and `mri_z` ask for in turn."""

    def __init__(self, source: Pixels) -> None:
        super().__init__(source.grid, source.channels, source.dtype)
        self._source = source
        self._last: tuple[Window, Array] | None = None

    def read(self, window: Window) -> Array:
        last = self._last
        if last is None or last[0] != window:
            last = self._last = window, self._source.read(window)
        return last[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}


class _Picked(Pixels):
    def __init__(self, source: Pixels, channels: list[int]) -> None:
        super().__init__(source.grid, len(channels), np.float32)
        self._source, self._picked = source, channels

    def read(self, window: Window) -> Array:
        return self._source.read(window)[self._picked].astype(np.float32)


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
        attributes |= {"verdict": "failed", "reasons": [_OUTDATED, *reasons]}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_file(f"{location}/zarr.json", json.dumps(root).encode())


def _read_stack_record(location: str) -> dict[str, Any]:
    record = read_record(location, "stack")
    if record["provenance"]["digest"] is None:
        warnings.warn(f"{location}: {_OUTDATED}", InputWarning, stacklevel=3)
    return record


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
    record = _read_stack_record(location)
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
