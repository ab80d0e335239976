"""OME-Zarr 0.4 and 0.5 that other programs wrote."""

import functools
import json
from typing import Any

import numpy as np
import zarr
from dask.base import tokenize

from histozarr._errors import InputError
from histozarr._units import parse_length
from histozarr.formats._files import check_size, missing_pixel_size, reading
from histozarr.formats._stores import filesystem
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._image import RGB, Image

_PRIMARIES = ["FF0000", "00FF00", "0000FF"]


def find_multiscale(location: str) -> tuple[str, dict[str, Any]] | None:
    """The group that holds another program's image, and its metadata. None if there is none."""
    fs, path = filesystem(location)
    for inner in ("", "/0"):  # bioformats2raw puts a slide there, and its label and macro after it
        for name in ("zarr.json", ".zattrs"):
            try:
                content = json.loads(fs.cat_file(f"{path}{inner}/{name}"))
                attributes = content["attributes"] if name == "zarr.json" else content
                ome = attributes.get("ome", attributes)
            except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
                continue
            if "histozarr" in attributes:
                return None
            if "multiscales" in ome:
                return location + inner, ome
    return None


def open_ome_zarr(
    location: str, ome: dict[str, Any], pixel_size: tuple[float, ...] | None, as_labels: bool
) -> Image:
    """Read the metadata. A 2D image's first pixel is the origin, wherever the stage stood."""
    with reading(location, "OME-Zarr"):
        multiscale, as_labels = ome["multiscales"][0], as_labels or "image-label" in ome
        names = [(a if isinstance(a, str) else a["name"]).lower() for a in multiscale["axes"]]
        datasets = multiscale["datasets"][: 1 if as_labels else None]
        arrays = [zarr.open_array(f"{location}/{each['path']}", mode="r") for each in datasets]
        sizes = dict(zip(names, arrays[0].shape, strict=True))
        check_size(location, arrays[0].shape)
        if extra := [name for name in names if name not in "czyx" and sizes[name] > 1]:
            raise InputError(
                f"{location}: has {sizes[extra[0]]} steps along {extra[0]}. Export one."
            )
        dims = [names.index(name) for name in ("xyz" if sizes.get("z", 1) > 1 else "xy")]
        scales, shifts = np.transpose(
            [_placement(each, multiscale) for each in datasets], (1, 0, 2)
        )
        scales, shifts = scales[:, dims], shifts[:, dims]
        units = _millimetres(location, [multiscale["axes"][d] for d in dims], scales[0], pixel_size)
        if len(dims) == 2:
            # Many writers leave out the shift of an averaged level.
            shifts = (
                shifts - shifts[0] if np.ptp(shifts, axis=0).any() else (scales - scales[0]) / 2
            )
        stamp = _stamp(f"{location}/{datasets[0]['path']}")
        levels = [
            _ForeignPixels(
                f"{location}/{each['path']}",
                stamp,
                names,
                Grid.regular([array.shape[d] for d in dims[::-1]], scale * units, shift * units),
                sizes.get("c", 1),
                array.dtype.newbyteorder("="),
            )
            for each, array, scale, shift in zip(datasets, arrays, scales, shifts, strict=True)
        ]
        channels = _channel_names(ome, sizes.get("c", 1), arrays[0].dtype)
    name = location.removesuffix("/0").rpartition("/")[2]
    return Image(levels, name=name, kind="labels" if as_labels else "scalar", channels=channels)


def _placement(dataset: dict[str, Any], multiscale: dict[str, Any]) -> tuple[Array, Array]:
    scale, shift = np.ones(len(multiscale["axes"])), np.zeros(len(multiscale["axes"]))
    for owner in (dataset, multiscale):
        for step in owner.get("coordinateTransformations") or []:
            factor = step.get("scale", 1)
            scale, shift = scale * factor, shift * factor + step.get("translation", 0)
    return scale, shift


def _millimetres(
    location: str, axes: list[Any], scale: Array, given: tuple[float, ...] | None
) -> Array:
    """In one unit of each axis."""
    if given and len(axes) == 3:
        raise InputError(
            f"{location}: a volume's voxel size comes from its header. Remove pixel_size."
        )
    if given:
        return np.divide(given, scale)
    units = [axis.get("unit") if isinstance(axis, dict) else None for axis in axes]
    if not all(units) or "pixel" in units:
        if len(axes) == 3:
            raise InputError(f"{location}: its axes have no unit. Write it again with one.")
        raise missing_pixel_size(location)
    return np.array([parse_length(f"1 {unit}") for unit in units])


def _channel_names(ome: dict[str, Any], count: int, dtype: Any) -> Any:
    listed = (ome.get("omero") or {}).get("channels") or []
    labels = [str(channel.get("label") or "") for channel in listed]
    colours = [str(channel.get("color", "")).upper() for channel in listed]
    unnamed = all(
        not label or label.lower().startswith("channel") or label.isdigit() for label in labels
    )
    if count == 3 and (
        (
            [label.lower()[:1] for label in labels] == list("rgb")
            and max(map(len, labels)) <= 5
            and colours in (_PRIMARIES, [""] * 3)
        )
        or (dtype == np.uint8 and unnamed)
    ):
        return RGB
    if len(set(labels) - {""}) == count > 1:
        return labels
    return [str(c) for c in range(count)] if count > 1 else None


def _stamp(location: str) -> str:
    fs, path = filesystem(location)
    return tokenize(
        [fs.info(f"{path}/{n}") for n in ("zarr.json", ".zarray") if fs.exists(f"{path}/{n}")]
    )


class _ForeignPixels(Pixels):
    def __init__(
        self, location: str, stamp: str, names: list[str], grid: Grid, channels: int, dtype: Any
    ) -> None:
        super().__init__(grid, channels, dtype, tokenize(location, stamp, grid._record()))
        self._location, self._stamp, self._names = location, stamp, names

    def read(self, window: Window) -> Array:
        wanted = {"c": slice(None), **dict(zip(self.grid.dims, window, strict=True))}
        with reading(self._location, "OME-Zarr"):
            values = _open_array(self._location, self._stamp)[
                tuple(wanted.get(n, 0) for n in self._names)
            ]
        kept = [name for name in self._names if name in wanted]
        values = values.transpose([kept.index(name) for name in wanted if name in kept])
        return np.ascontiguousarray(values, self.dtype).reshape(
            self.channels, *values.shape[-self.grid.ndim :]
        )


@functools.lru_cache(maxsize=64)
def _open_array(location: str, stamp: str) -> zarr.Array:
    return zarr.open_array(location, mode="r")
