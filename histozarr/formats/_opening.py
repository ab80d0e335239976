"""One way in for every image."""

import os
from pathlib import Path
from typing import Any, get_args

import numpy as np

from histozarr._errors import InputError
from histozarr._units import PixelSize, parse_pixel_size
from histozarr.formats._czi import open_czi
from histozarr.formats._dicom import is_dicom, open_dicom
from histozarr.formats._files import MissingPixelSize, check_readable
from histozarr.formats._image_store import open_image_store
from histozarr.formats._nifti import VOLUME_SUFFIXES, open_volume
from histozarr.formats._ome_zarr import find_multiscale, open_ome_zarr
from histozarr.formats._openslide import OPENSLIDE_SUFFIXES, open_with_openslide
from histozarr.formats._picture_files import open_photo
from histozarr.formats._scenes import SceneChoice, only_scene
from histozarr.formats._slides import open_slide
from histozarr.formats._stores import Location, absolute, is_store
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._accepting import as_image
from histozarr.images._directions import COMPONENTS, Convention
from histozarr.images._image import Image, Kind, pixels_of, pyramid_of

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Several of these are TIFFs, whose first picture is only a preview.
_UNREAD = {
    "an Olympus slide": ".vsi .ets .oib .oif .oir",
    "a Leica file": ".lif .lof",
    "a Nikon file": ".nd2",
    "a Philips slide": ".isyntax .i2syntax",
    "an Imaris file": ".ims",
    "a camera's raw file": ".cr2 .cr3 .nef .arw .dng .orf .raf .rw2",
    "a MetaImage": ".mha .mhd",
    "an MRtrix image": ".mif",
    "an AFNI data set": ".brik .head",
    "a Philips PAR/REC scan": ".par .rec",
    "an archive": ".zip .tar .7z .rar",
    "a document": ".pdf .pptx .docx .xlsx .csv .json .geojson .qpdata",
}


def open_image(
    source: Location | Image,
    pixel_size: PixelSize | None = None,
    *,
    kind: Kind | None = None,
    convention: Convention | None = None,
    scene: int | str | None = None,
) -> Image:
    """Open a slide, a photo, a volume or a store. No pixels are read.

    Args:
        source: a path, or the URL of a store. An `Image` is passed through, and a stack's
            variable becomes one.
        pixel_size: for a 2D image, such as `"50 um"`; a bare number means mm, and a pair x and y.
            It overrides the file's own, and is required if the file has none.
        kind: `scalar` (the default), `labels`, `vector` or `tensor`.
        convention: how a vector or tensor map is stored: `fsl` (the default), `ants`, `mrtrix`,
            `world`, `lps` or `voxel`.
        scene: of a file with several scans, the number of one, counting from 1, or its name.

    Returns:
        The image, whose pixels are read when they are needed.

    Raises:
        InputError: if the file is missing, damaged or of another kind, or lacks a pixel size.
    """
    size = None if pixel_size is None else parse_pixel_size(pixel_size)
    if isinstance(source, str | os.PathLike):
        image = _open(absolute(source), size, kind == "labels", scene)
    else:
        image = as_image(source)
        if size or scene:
            raise InputError(f"{image.name}: is already open. Give pixel_size when opening it.")
    if kind in (None, image.kind) and convention is None:
        return image
    kind, facts = kind or image.kind, dict(image._facts)
    if convention is not None:
        if kind not in COMPONENTS or convention not in get_args(Convention):
            raise InputError(
                f"{image.name}: `convention` is for vectors and tensors, and one of "
                f"{', '.join(get_args(Convention))}."
            )
        facts["convention"] = convention
    return Image(
        pyramid_of(image)[:1], name=image.name, kind=kind, channels=image.channels, facts=facts
    )


def open_over(
    source: Location, grid: Grid | None, pixel_size: PixelSize | None, **options: Any
) -> Image:
    """`open_image`, for a picture that may have been drawn over `grid`.

    It is taken to span that grid if it has no pixel size, if its size covers the same field, or
    if it has the very same pixels and only a tag says otherwise.
    """
    is_file = isinstance(source, str | os.PathLike) and not is_store(absolute(source))
    if grid is None or grid.ndim != 2 or not is_file:
        return open_image(source, pixel_size, **options)
    try:
        picture = open_image(source, pixel_size, **options)
        fields = [g.spacing[:2] * g.shape[:-3:-1] for g in (picture.grid, grid)]
        same_field = (np.abs(fields[0] - fields[1]) < 0.5 * picture.grid.spacing[:2]).all()
        same_pixels = picture.grid.shape == grid.shape and pixel_size is None
        if picture.ndim == 3 or picture.grid == grid or not (same_field or same_pixels):
            return picture
    except MissingPixelSize:
        picture = open_image(source, 1.0, **options)
    placed = _Placed(pixels_of(picture), grid._spanned_by(picture.grid.shape, str(source)))
    return picture._with_pyramid([placed])


class _Placed(Pixels):
    def __init__(self, pixels: Pixels, grid: Grid) -> None:
        super().__init__(grid, pixels.channels, pixels.dtype)
        self._pixels = pixels

    def read(self, window: Window) -> Array:
        return self._pixels.read(window)


def _open(
    location: str, pixel_size: tuple[float, ...] | None, as_labels: bool, scene: SceneChoice
) -> Image:
    path = Path(location)
    if (is_store(location) or path.is_dir()) and (foreign := find_multiscale(location, scene)):
        return open_ome_zarr(*foreign, pixel_size, as_labels)
    if is_store(location):
        image = open_image_store(location)
        if pixel_size and image.ndim == 2:
            image = open_image_store(location, pixel_size)
    elif path.is_dir() and is_dicom(path):
        image = open_dicom(path, pixel_size, as_labels)
    else:
        check_readable(path)
        if not path.name.lower().endswith(VOLUME_SUFFIXES):
            return _open_picture(path, pixel_size, as_labels, scene)
        image = open_volume(path)
    only_scene(location, scene)
    if pixel_size and image.ndim == 3:
        raise InputError(
            f"{location}: a volume's voxel size comes from its header. Remove pixel_size."
        )
    return image


def _open_picture(
    path: Path, pixel_size: tuple[float, ...] | None, as_labels: bool, scene: SceneChoice
) -> Image:
    ending = path.suffix.lower()
    if kind := next((name for name, endings in _UNREAD.items() if ending in endings.split()), ""):
        raise InputError(
            f"{path}: is {kind}, which histozarr does not read. Export a slide as OME-TIFF, a "
            "photo as TIFF or JPEG, or a volume as NIfTI."
        )
    with path.open("rb") as file:
        start = file.read(10)
    if start == b"ZISRAWFILE":
        return open_czi(path, pixel_size, scene)
    reader = open_with_openslide if ending in OPENSLIDE_SUFFIXES else None
    reader = reader or (open_dicom if is_dicom(path) else None)  # either may be a TIFF as well
    if reader is None and start[:4] in _TIFF_SIGNATURES:
        return open_slide(path, pixel_size, as_labels, scene)
    if ending == ".czi":
        raise InputError(f"{path}: does not start as a CZI file does. Copy or export it again.")
    only_scene(path, scene)
    return (reader or open_photo)(path, pixel_size, as_labels)
