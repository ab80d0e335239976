"""How a stack is made from its study's stores, lazily and on any grid."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import zarr

from histozarr._errors import InputError
from histozarr._units import PixelSize, parse_pixel_size
from histozarr.formats._notes import read_notes
from histozarr.formats._opening import open_image
from histozarr.formats._stores import (
    Location,
    absolute,
    join,
    read_attributes,
    read_record,
    why_outdated,
)
from histozarr.formats._transform_files import open_transform
from histozarr.grids._grid import Array, Grid, Window, rounded
from histozarr.grids._lazy import Evaluated, Pixels
from histozarr.images._directions import FULL_TENSOR
from histozarr.images._image import RGB, Image, pixels_of
from histozarr.images._resampling import resample
from histozarr.methods._fit import errors_in
from histozarr.registration._error_maps import ErrorMap
from histozarr.study._jobs.layout import file_name
from histozarr.tissue._segmentation import tissue_mask
from histozarr.transforms._base import Chain, Transform
from histozarr.transforms._coordinates import Coordinates

_LONGEST_SIDE = 1024  # pixels, of a stack as it is stored
_PRECISION = 1e-3  # mm, so that rounding moves a position by under half a micron
_ERROR_STEPS = 8  # to each doubling
_ROOT = "../../.."  # from a stack to the output folder

Variable = tuple[Pixels, dict[str, list[str]]]  # values, and the labels along each leading axis


@dataclass(frozen=True)
class Layer:
    """An image, and the way to it from the guide stain: along `forward`, then against `back`."""

    image: str
    forward: str | None = None
    back: str | None = None


class Recipe:
    """How a stack is made from its study's stores, on any grid."""

    def __init__(self, out: str, location: str, record: Mapping[str, Any]) -> None:
        self._out, self._location, self.record = out, location, record
        self.layers = {name: Layer(**layer) for name, layer in record["layers"].items()}

    @classmethod
    def of(cls, stack: Location) -> Recipe:
        """The recipe of a stored stack, whose sources must still be those that it was made from."""
        location = location_of(stack)
        record, out = read_stack_record(location), join(location, _ROOT)
        for key, digest in record["provenance"]["upstream"].items():
            now = (
                read_attributes(f"{out}/{key}")
                .get("histozarr", {})
                .get("provenance", {})
                .get("digest")
            )
            if digest and now != digest.partition("+")[0]:
                cause = "has changed since" if now else "is missing"
                raise InputError(
                    f"{location}: was made from {key}, which {cause}. "
                    "Keep the output folder together, or run the study again."
                )
        return cls(out, location, record)

    def image(self, name: str) -> Image:
        """A stain or map, in its own space."""
        return open_image(self._location_of(name))._named(name)

    def _location_of(self, name: str) -> str:
        if name not in self.layers:
            raise InputError(
                f"The stack of {self.record['sample']} has no {name!r}. "
                f"It has {', '.join(self.layers)}."
            )
        return f"{self._out}/{self.layers[name].image}"

    def transform(self, name: str) -> Transform | None:
        """The map from the guide stain to a stain or map."""
        layer = self.layers[name]
        links = [open_transform(f"{self._out}/{layer.forward}")] if layer.forward else []
        links += [open_transform(f"{self._out}/{layer.back}").inverse()] if layer.back else []
        return Chain(links) if links else None

    def tissue(self, name: str) -> Image:
        """A stain's tissue, in its own space: 1, or 2 where the user has it ignored."""
        if name not in self.record["masks"]:
            location = self._location_of(name)
            return _found_tissue(location, read_record(location, "image")["id"])
        mask = zarr.open_array(f"{self._location}/masks/{file_name(name)}", mode="r")
        affine = self.record["masks"][name] or mask.attrs["affine"]
        return Image.from_array(mask[...], affine=affine, kind="labels")

    def is_chosen(self, name: str) -> bool:
        """Whether the user has said what a stain's tissue is."""
        return name in self.record.get("chosen", self.record["masks"])

    def tables(self, content: str) -> dict[str, str]:
        """The keys of the stored `cells`, `annotations` or `names`, by their stain or map."""
        return dict(self.record.get("tables", {}).get(content, {}))

    def table(self, content: str, name: str) -> Any:
        """One of those, or None."""
        key = self.tables(content).get(name)
        return key and read_notes(f"{self._out}/{key}")

    def volume(self, name: str) -> tuple[Image, Transform]:
        """Any of the subject's MRI maps, in the stack or not, and the way to it from the guide."""
        layers = self.record["layers"] | self.record.get("unstacked", {})
        maps = {key: layer for key, layer in layers.items() if key not in self.stains}
        if name not in maps:
            sample, known = self.record["sample"], ", ".join(maps)
            raise InputError(f"The stack of {sample} has no map {name!r}. It has {known}.")
        recipe = Recipe(self._out, self._location, {**self.record, "layers": maps})
        return recipe.image(name), recipe.transform(name) or self.to_mri

    def counts(self, name: str) -> Callable[[Array], Array]:
        """Which points of a stain lie on tissue that nothing leaves out."""
        tissue = self.tissue(name)
        return lambda points: tissue.at(points, fill=0) == 1

    @property
    def has_errors(self) -> bool:
        """Whether its fits have error maps, which those of release 0.2 lack."""
        return bool(self.record.get("has_errors"))

    def error(self, name: str) -> Callable[[Array], Array]:
        """At points of the guide: how far a stain's pixel may be from its place in the MRI."""
        layer = self.layers[name]
        keys = self.record["to_mri"], layer.forward, layer.back
        fits = [_errors_of(f"{self._out}/{key}") if key else None for key in keys]
        return partial(_chained_error, fits, self.transform(name))

    @property
    def stains(self) -> list[str]:
        """The layers that are 2D, the guide first."""
        others = [n for n, way in self.layers.items() if way.forward != self.record["to_mri"]]
        return sorted(others, key=lambda name: name != self.record["guide"])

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
        world = _World(Coordinates(self.to_mri, grid))
        own: dict[str, Pixels] = {f"mri_{a}": _Picked(world, [n]) for n, a in enumerate("xyz")}
        if self.has_errors:
            for stain in self.stains:
                name = "mri_error" if stain == self.record["guide"] else f"mri_error_{stain}"
                own[name] = Evaluated(grid, partial(self.error, stain), np.float32)
            own["tissue"] = Evaluated(grid, partial(self.counts, self.record["guide"]), bool)
        return variables | {name: (own[name], {}) for name in own if name not in variables}


@lru_cache(maxsize=64)
def _found_tissue(location: str, store_id: str) -> Image:
    return tissue_mask(open_image(location))


def _errors_of(location: str) -> tuple[ErrorMap, float]:
    """A fit's error map, and how many of its target's mm a source's is."""
    record = read_record(location, "transform")
    errors = errors_in(record, location)
    assert errors is not None
    return errors, record["fit"]["evidence"].get("scale", 1)


def _chained_error(fits: Sequence[Any], to_stain: Transform | None, points: Array) -> Array:
    (to_mri, scale), forward, back = fits
    bounds = to_mri.at(points)
    if forward:
        bounds = np.hypot(bounds, scale / forward[1] * forward[0].at(points))
    if back and to_stain:
        bounds = np.hypot(bounds, scale * back[0].at(to_stain(points)))
    # More digits would mean nothing, and take ten times the room.
    return np.exp2(np.round(_ERROR_STEPS * np.log2(bounds)) / _ERROR_STEPS)


def _variable(name: str, image: Image) -> Variable:
    pixels, axes = pixels_of(image), list("xyz")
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


class _World(Pixels):
    """Positions in the MRI. It keeps its last window, which each axis asks for in turn."""

    def __init__(self, source: Pixels) -> None:
        super().__init__(source.grid, source.channels, source.dtype)
        self._source = source
        self._last: tuple[Window, Array] | None = None

    def read(self, window: Window) -> Array:
        last = self._last
        if last is None or last[0] != window:
            precision = min(_PRECISION, self.grid.spacing.min() / 100)
            last = self._last = window, rounded(self._source.read(window), precision)
        return last[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}


class _Picked(Pixels):
    def __init__(self, source: Pixels, channels: list[int]) -> None:
        super().__init__(source.grid, len(channels), np.float32)
        self._source, self._picked = source, channels

    def read(self, window: Window) -> Array:
        return self._source.read(window)[self._picked].astype(np.float32)


def location_of(stack: Any) -> str:
    """Where a stack is stored, given that or the opened stack."""
    if hasattr(stack, "data_vars") and "source" in stack.encoding:
        return absolute(stack.encoding["source"])
    if not isinstance(stack, str | os.PathLike):
        raise InputError(f"A {type(stack).__name__} is neither a stack nor the path of one.")
    return absolute(stack)


def read_stack_record(location: str) -> dict[str, Any]:
    """A stack's record, with a warning if it is out of date."""
    record = read_record(location, "stack")
    if record["provenance"]["digest"] is None and "outdated" not in record:  # as 0.2.0 marked it
        record["outdated"] = read_attributes(location)["reasons"]
    why_outdated(location, record)
    return record
