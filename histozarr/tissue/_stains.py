"""Each dye's optical density, and the share of an area that is stained."""

from functools import partial

import numpy as np

from histozarr._errors import InputError
from histozarr._units import Length
from histozarr.grids._grid import Array, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._accepting import as_image
from histozarr.images._cell_means import CellMeans, cell_side
from histozarr.images._image import Image, pixels_of, pyramid_of
from histozarr.tissue._dyes import (
    DEFAULT_DYES,
    DEFAULT_THRESHOLD,
    Dyes,
    Threshold,
    Unmixing,
    automatic_threshold,
    sample_of,
)


def separate_stains(slide: Image, dyes: Dyes = DEFAULT_DYES) -> Image:
    """The optical density of each dye in a brightfield slide, lazily, as one channel each.

    Args:
        slide: an 8-bit RGB image. The colour of its bare glass is taken as white.
        dyes: one to three of `haematoxylin`, `eosin` and `DAB`, or a mapping from names of your
            own to their densities in red, green and blue.

    Returns:
        An image on the slide's grid, with a channel for each dye.

    Raises:
        InputError: if the slide is not 8-bit RGB, or a dye is unknown.
    """
    slide = as_image(slide, "slide")
    unmixing = Unmixing(slide, [dyes] if isinstance(dyes, str) else dyes)
    levels = [_Densities(level, unmixing) for level in pyramid_of(slide)]
    return Image(levels, name=slide.name, channels=unmixing.names)


def stained_fraction(
    slide: Image,
    pixel_size: Length,
    *,
    dye: str = "DAB",
    threshold: Threshold = DEFAULT_THRESHOLD,
    dyes: Dyes = DEFAULT_DYES,
) -> Image:
    """The share of the scanner's pixels that are stained, in cells of about `pixel_size`. Lazy.

    It is decided at full resolution: thresholding an averaged image gives another answer.

    Args:
        slide: an 8-bit RGB image.
        pixel_size: of the result. A cell is a power of two of the slide's pixels.
        dye: one of `dyes`.
        threshold: the optical density above which a pixel is stained. With `auto`, both this and
            the dyes' colours are estimated from the slide, so that pale and dark batches compare.
        dyes: as for `separate_stains`.

    Returns:
        An image of shares from 0 to 1.

    Raises:
        InputError: as `separate_stains` does, or if `dye` is not among `dyes`.

    >>> pixels = np.full((3, 64, 64), 245, "u1")
    >>> pixels[:, 16:48, 16:48] = np.reshape([150, 100, 60], (3, 1, 1))  # brown
    >>> slide = Image.from_array(pixels, "1 um", channels=["red", "green", "blue"])
    >>> stained_fraction(slide, "64 um").levels[0].values.tolist()
    [[0.25]]
    """
    slide = as_image(slide, "slide")
    stained = is_stained(slide, dye, threshold, dyes)
    means = CellMeans(pixels_of(slide), stained, cell_side(slide.grid, pixel_size))
    return Image([means], name=f"{dye} in {slide.name}")


def check_threshold(threshold: Threshold) -> None:
    """Refuse a word other than `auto`."""
    if isinstance(threshold, str) and threshold != "auto":
        raise InputError(f"threshold: {threshold!r} is neither a number nor `auto`.")


def is_stained(
    slide: Image, dye: str, threshold: Threshold, dyes: Dyes, tissue: Image | None = None
) -> partial[Array]:
    """Which of some `(3, y, x)` values are. Its keywords hold the `threshold` that it uses."""
    check_threshold(threshold)
    sample = sample_of(slide, tissue) if threshold == "auto" else None
    unmixing = Unmixing(slide, [dyes] if isinstance(dyes, str) else dyes, sample)
    index = unmixing.index(dye)
    if sample is not None:
        threshold = automatic_threshold(unmixing.density(sample[:, None], index).ravel())
    return partial(_above, unmixing, index, threshold=float(threshold))


def _above(unmixing: Unmixing, index: int, values: Array, *, threshold: float) -> Array:
    return unmixing.density(values, index) > threshold


class _Densities(Pixels):
    def __init__(self, slide: Pixels, unmixing: Unmixing) -> None:
        super().__init__(slide.grid, len(unmixing.names), np.float32)
        self._slide, self._unmixing = slide, unmixing

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._slide.chunks

    def read(self, window: Window) -> Array:
        values = self._slide.read(window)
        return np.stack([self._unmixing.density(values, n) for n in range(self.channels)])
