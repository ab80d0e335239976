"""JPEG, PNG and the like, as a viewer shows them."""

import functools
import threading
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageFile
from PIL.ExifTags import IFD, Base

from histozarr.formats._files import (
    check_size,
    from_scanner,
    missing_pixel_size,
    reading,
    token_of,
)
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._image import RGB, Image

MAX_PHOTO_PIXELS = 2 * 10**9

_GREY_TYPES = {"1": "u1", "L": "u1", "LA": "u1", "I": "i4", "F": "f4"}
_decoding = threading.Lock()


def open_photo(path: Path, pixel_size: tuple[float, ...] | None, as_labels: bool) -> Image:
    """Read a photo's header. With `as_labels`, a palette's indices are the values."""
    with reading(path, "an image"), _open(path) as photo:
        width, height = photo.size
        check_size(path, photo.size, MAX_PHOTO_PIXELS)
        turned = _orientation(photo) in (5, 6, 7, 8)
        if pixel_size is None:
            tagged = tuple(25.4 / float(dpi) for dpi in photo.info.get("dpi", ()) if dpi > 1)
            from_camera = Base.ExposureTime in _exif(photo).get_ifd(IFD.Exif)
            if len(tagged) != 2 or from_camera or not from_scanner(tagged):
                raise missing_pixel_size(path, tagged[0] if tagged else None)
            pixel_size = tagged[::-1] if turned else tagged
        mode = "L" if as_labels and photo.mode == "P" else photo.mode
        deep = photo.format == "PNG" and "16" in str(photo.tile[0].args)
    dtype = "u2" if deep or mode.startswith("I;16") else _GREY_TYPES.get(mode, "u1")
    grey = _is_grey(mode)
    grid = Grid.regular((width, height) if turned else (height, width), pixel_size)
    pixels = _PhotoPixels(path, grid, 1 if grey else 3, dtype, as_labels)
    return Image([pixels], name=path.name, channels=None if grey else RGB)


def _is_grey(mode: str) -> bool:
    return mode in _GREY_TYPES or mode.startswith("I;16")


def _exif(photo: PIL.Image.Image) -> PIL.Image.Exif:
    # Not PNG's own method, which decodes the pixels to look behind them.
    return PIL.Image.Image.getexif(photo)


def _orientation(photo: PIL.Image.Image) -> int | None:
    return (
        None if photo.format == "TIFF" else _exif(photo).get(Base.Orientation)
    )  # Pillow turns TIFFs


def _open(path: Path) -> PIL.ImageFile.ImageFile:
    # Pillow refuses 180 megapixels, which a flatbed scan passes; we have a limit of our own.
    with _decoding:
        limit, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None
        try:
            return PIL.Image.open(path)
        finally:
            PIL.Image.MAX_IMAGE_PIXELS = limit


class _PhotoPixels(Pixels):
    def __init__(self, path: Path, grid: Grid, channels: int, dtype: str, as_labels: bool) -> None:
        super().__init__(grid, channels, dtype, token_of(path, grid._record(), as_labels))
        self._path, self._as_labels = path, as_labels

    def read(self, window: Window) -> Array:
        deep_colour = self.dtype == np.uint16 and self.channels == 3
        values = _decode(self._path, self.token, self._as_labels, deep_colour)
        return np.moveaxis(values[window], -1, 0).astype(self.dtype, order="C")


@functools.lru_cache(maxsize=2)
def _decode(path: Path, token: str, as_labels: bool, deep_colour: bool) -> Array:
    """The whole photo, `(y, x, channels)`: these formats cannot be read in part."""
    with reading(path, "an image"), _open(path) as file:
        orientation = _orientation(file)
        if deep_colour:  # which Pillow would cut to 8 bits
            values = imagecodecs.png_decode(path.read_bytes())
        elif file.mode == "1":
            values = np.asarray(file.convert("L"))
        elif _is_grey(file.mode) or (file.mode == "P" and as_labels):
            values = np.asarray(file)
        else:
            values = np.asarray(file.convert("RGBA" if file.has_transparency_data else "RGB"))
    values = _oriented(np.atleast_3d(values), orientation)
    if values.shape[2] in (2, 4):
        white = np.iinfo(values.dtype).max
        behind = 0 if as_labels else white  # in a mask, what is not painted is not chosen
        opacity = values[..., -1:] / np.float32(white)
        values = np.rint(values[..., :-1] * opacity + behind * (1 - opacity)).astype(values.dtype)
    return np.broadcast_to(values, (*values.shape[:2], 3)) if deep_colour else values


def _oriented(values: Array, orientation: int | None) -> Array:
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return values[::down, ::across]
