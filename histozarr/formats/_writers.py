"""Images as files for other programs: NIfTI, pyramidal OME-TIFF, and ordinary pictures."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import tifffile

from histozarr._errors import InputError
from histozarr.formats._conversion import convert
from histozarr.formats._files import replacing
from histozarr.formats._stores import Location, absolute, is_store
from histozarr.grids._grid import Array
from histozarr.grids._lazy import Pixels, tiles
from histozarr.images._directions import COMPONENTS, mixing_to_space
from histozarr.images._image import RGB, Image

_TILE = 512
_MAX_PICTURE_PIXELS = 3 * 10**8


def save_image(image: Image, destination: Location) -> None:
    """Write an image in the format that its name ends in.

    `.zarr` for anything; `.nii` or `.nii.gz` for a volume, with vectors and tensors in FSL's
    convention; `.tif` (pyramidal OME-TIFF), `.png` or `.jpg` for a 2D image.
    """
    location = absolute(destination)
    if is_store(location):
        convert(image, location)
        return
    path, name = Path(location), location.lower()
    endings = (".nii", ".nii.gz") if image.ndim == 3 else (".tif", ".tiff", ".png", ".jpg", ".jpeg")
    if not name.endswith(endings):
        raise InputError(
            f"{path}: a {image.ndim}D image is written as .zarr, {', '.join(endings)}. "
            "Change the name."
        )
    if name.endswith((".tif", ".tiff")):
        write_ome_tiff({image.name: image}, path)
    elif image.ndim == 3:
        _write_nifti(image, path)
    else:
        _write_picture(image, path)


def _write_nifti(image: Image, path: Path) -> None:
    values = image._pyramid[0].read_all()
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


def _write_picture(image: Image, path: Path) -> None:
    lossless = path.suffix.lower() == ".png"
    plain = image.dtype == np.uint8 and image.channels in (None, RGB)
    fits = plain or (lossless and image.dtype == np.uint16 and image.channels is None)
    if (
        not fits
        or image.grid.size > _MAX_PICTURE_PIXELS
        or (image.kind == "labels" and not lossless)
    ):
        raise InputError(f"{path}: cannot hold {image!r} whole. Write .tif or .zarr.")
    values = image._pyramid[0].read_all()
    dpi = 25.4 / image.grid.spacing
    tag = {"dpi": tuple(dpi)} if lossless or dpi.max() < 2**16 else {}  # JPEG's field has 16 bits
    picture = PIL.Image.fromarray(np.dstack(list(values)) if image.channels else values[0])
    with replacing(path) as file:
        picture.save(file, None, quality=95, **tag)


def write_ome_tiff(images: Mapping[str, Image], path: Path) -> None:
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
            for number, level in enumerate(image._pyramid):
                place = (
                    {"subfiletype": 1, "metadata": None}
                    if number
                    else {"subifds": len(image._pyramid) - 1, "metadata": metadata}
                )
                tiff.write(
                    _tiles(level, rgb),
                    shape=(*level.grid.shape, 3) if rgb else (count, *level.grid.shape),
                    dtype=level.dtype,
                    tile=(_TILE, _TILE),
                    photometric="rgb" if rgb else "minisblack",
                    compression="zlib",
                    compressionargs={"level": 1},
                    resolution=tuple(10 / level.grid.spacing),
                    resolutionunit="centimeter",
                    **place,
                )


def _tiles(level: Pixels, rgb: bool) -> Iterator[Array]:
    windows = list(tiles(level.grid.shape, (_TILE, _TILE)))
    if rgb:
        return (np.dstack(list(level.read(window))) for window in windows)
    return (
        level.read(window)[c] for c, window in itertools.product(range(level.channels), windows)
    )
