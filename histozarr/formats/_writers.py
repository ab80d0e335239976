"""Images as files for other programs: NIfTI, pyramidal OME-TIFF, and ordinary pictures."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel
import numpy as np
import PIL.Image
import tifffile

from histozarr._cluster import Scheduler, scheduler_for
from histozarr._errors import InputError
from histozarr.formats._conversion import size_of, write_image
from histozarr.formats._files import replacing
from histozarr.formats._stores import Location, absolute, is_store
from histozarr.grids._grid import Array, Window
from histozarr.grids._lazy import Pixels, tiles
from histozarr.images._accepting import as_image
from histozarr.images._directions import COMPONENTS, mixing_to_space
from histozarr.images._image import RGB, Image, pixels_of, pyramid_of

if TYPE_CHECKING:
    from distributed import Client

_TILE = 512
_TILES_PER_TASK = 16
_MAX_PICTURE_PIXELS = 3 * 10**8


def save_image(
    image: Image,
    destination: Location,
    *,
    client: Client | str | None = None,
    workers: int | None = None,
) -> None:
    """Write an image in the format that its name ends in.

    `.zarr` for anything; `.nii` or `.nii.gz` for a volume, with vectors and tensors in FSL's
    convention; `.tif` (pyramidal OME-TIFF), `.png` or `.jpg` for a 2D image. `client` and `workers`
    are as for `convert`.

    Args:
        image: an image, or a stack's variable.
        destination: a path.
        client, workers: as for `convert`.

    Raises:
        InputError: if that format cannot hold the image.
    """
    image = as_image(image)
    with scheduler_for(client, workers, size_of(image)) as scheduler:
        write_any(image, absolute(destination), scheduler)


def write_any(image: Image, location: str, scheduler: Scheduler) -> None:
    """`save_image`, on this scheduler."""
    if is_store(location):
        write_image(image, location, scheduler)
        return
    path, name = Path(location), location.lower()
    endings = (".nii", ".nii.gz") if image.ndim == 3 else (".tif", ".tiff", ".png", ".jpg", ".jpeg")
    if not name.endswith(endings):
        raise InputError(
            f"{path}: a {image.ndim}D image is written as .zarr, {', '.join(endings)}. "
            "Change the name."
        )
    if name.endswith((".tif", ".tiff")):
        write_ome_tiff({image.name: image}, path, scheduler)
    elif image.ndim == 3:
        _write_nifti(image, path, scheduler)
    else:
        _write_picture(image, path, scheduler)


def _write_nifti(image: Image, path: Path, scheduler: Scheduler) -> None:
    values = read_whole(pixels_of(image), scheduler)
    if image.kind in COMPONENTS:
        ours, theirs = (
            mixing_to_space(image.grid, image.kind, facts) for facts in (image._facts, {})
        )
        values = np.tensordot(np.linalg.solve(theirs, ours).astype(np.float32), values, 1)
    values = values.astype(np.uint8) if values.dtype == bool else values
    volume = nibabel.Nifti1Image(
        (values[0] if image.channels is None else values).T, image.grid.affine, dtype=values.dtype
    )
    volume.header.set_xyzt_units("mm")
    with replacing(path) as file:
        nibabel.save(volume, file)


def _write_picture(image: Image, path: Path, scheduler: Scheduler) -> None:
    lossless = path.suffix.lower() == ".png"
    plain = image.dtype == np.uint8 and image.channels in (None, RGB)
    fits = plain or (lossless and image.dtype == np.uint16 and image.channels is None)
    if (
        not fits
        or image.grid.size > _MAX_PICTURE_PIXELS
        or (image.kind == "labels" and not lossless)
    ):
        raise InputError(f"{path}: cannot hold {image!r} whole. Write .tif or .zarr.")
    values = read_whole(pixels_of(image), scheduler)
    dpi = 25.4 / image.grid.spacing
    tag = {"dpi": tuple(dpi)} if lossless or dpi.max() < 2**16 else {}  # JPEG's field has 16 bits
    picture = PIL.Image.fromarray(np.dstack(list(values)) if image.channels else values[0])
    with replacing(path) as file:
        picture.save(file, None, quality=95, **tag)


def write_ome_tiff(images: Mapping[str, Image], path: Path, scheduler: Scheduler) -> None:
    """Write 2D images as the named series of one tiled, pyramidal OME-TIFF, a tile at a time."""
    with replacing(path) as file, tifffile.TiffWriter(file, bigtiff=True, ome=True) as tiff:
        for name, image in images.items():
            rgb = image.channels == RGB and image.dtype == np.uint8
            count = len(image.channels or [0])
            metadata = {"Name": name, "axes": "YXS" if rgb else "CYX"}
            for axis, size in zip("XY", image.pixel_size, strict=True):
                metadata |= {f"PhysicalSize{axis}": 1000 * size, f"PhysicalSize{axis}Unit": "µm"}  # type: ignore[dict-item]
            if not rgb:
                metadata["Channel"] = {"Name": list(image.channels or [name])}  # type: ignore[assignment]
            for number, level in enumerate(pyramid_of(image)):
                place = (
                    {"subfiletype": 1, "metadata": None}
                    if number
                    else {"subifds": len(pyramid_of(image)) - 1, "metadata": metadata}
                )
                tiff.write(
                    _tiles(level, rgb, scheduler),
                    shape=(*level.grid.shape, 3) if rgb else (count, *level.grid.shape),
                    dtype=_ome_type(level.dtype),
                    tile=(_TILE, _TILE),
                    photometric="rgb" if rgb else "minisblack",
                    compression="zlib",
                    resolution=tuple(10 / level.grid.spacing),
                    resolutionunit="centimeter",
                    **place,
                )


def read_whole(pixels: Pixels, scheduler: Scheduler) -> Array:
    """`read_all`, with a task for each chunk."""
    values = np.empty((pixels.channels, *pixels.grid.shape), pixels.dtype)
    windows = list(tiles(pixels.grid.shape, pixels.chunks))
    for window, read in zip(windows, scheduler.map(pixels.read, windows), strict=True):
        values[(slice(None), *window)] = read
    return values


def _tiles(level: Pixels, rgb: bool, scheduler: Scheduler) -> Iterator[bytes]:
    """Compressed, in the file's order."""
    rows = list(tiles(level.grid.shape, (_TILE, _TILES_PER_TASK * _TILE)))
    for channels in [slice(3)] if rgb else [slice(c, c + 1) for c in range(level.channels)]:
        for row in scheduler.map(functools.partial(_compressed_row, level, channels), rows):
            yield from row


def _ome_type(dtype: np.dtype) -> np.dtype:
    return np.dtype({"b1": "u1", "i8": "i4", "u8": "u4", "f2": "f4"}.get(dtype.str[1:], dtype))


def _compressed_row(level: Pixels, channels: slice, window: Window) -> list[bytes]:
    stored = np.moveaxis(level.read_in_chunks(window)[channels], 0, -1)
    values = stored.astype(_ome_type(level.dtype), copy=False)
    if values.dtype != stored.dtype and not np.array_equal(values, stored, equal_nan=True):
        raise InputError("OME-TIFF holds whole numbers of up to 32 bits. Write .zarr instead.")
    values = np.pad(values, [(0, -values.shape[0] % _TILE), (0, -values.shape[1] % _TILE), (0, 0)])
    return [
        zlib.compress(tile.tobytes(), 1) for tile in np.hsplit(values, values.shape[1] // _TILE)
    ]
