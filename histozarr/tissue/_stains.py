"""Colour deconvolution (Ruifrok and Johnston 2001), and the share of an area that is stained."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import cv2
import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr._units import Length, parse_length
from histozarr.grids._grid import Array, Window
from histozarr.grids._lazy import Pixels, tiles, within
from histozarr.images._accepting import as_image
from histozarr.images._image import RGB, Image, pixels_of, pyramid_of
from histozarr.tissue._masks import background_of, read_overview
from histozarr.tissue._unscanned import find_unscanned

Dyes: TypeAlias = Sequence[str] | Mapping[str, ArrayLike]

# Optical densities in red, green and blue.
_DYES = {
    "haematoxylin": (0.650, 0.704, 0.286),
    "eosin": (0.072, 0.990, 0.105),
    "dab": (0.268, 0.570, 0.776),
}
DEFAULT_DYES = ("haematoxylin", "DAB")
DEFAULT_THRESHOLD = 0.15


def separate_stains(slide: Image, dyes: Dyes = DEFAULT_DYES) -> Image:
    """The optical density of each dye in a brightfield slide, lazily, as one channel each.

    Args:
        slide: an 8-bit RGB image. The colour of its bare glass is taken as white.
        dyes: one to three of `haematoxylin`, `eosin` and `DAB`, or a mapping from names of your
            own to their densities in red, green and blue.
    """
    slide, dyes = as_image(slide, "slide"), [dyes] if isinstance(dyes, str) else dyes
    tables = _density_tables(slide, dyes)
    return Image(
        [_Densities(level, tables) for level in pyramid_of(slide)],
        name=slide.name,
        channels=list(dyes),
    )


def stained_fraction(
    slide: Image,
    pixel_size: Length,
    *,
    dye: str = "DAB",
    threshold: float = DEFAULT_THRESHOLD,
    dyes: Dyes = DEFAULT_DYES,
) -> Image:
    """The share of the scanner's pixels that are stained, in cells of about `pixel_size`. Lazy.

    A pixel is stained if its optical density of `dye`, one of `dyes`, is above `threshold`.
    That is decided at full resolution: thresholding an averaged image gives another answer.
    """
    slide, dyes = as_image(slide, "slide"), [dyes] if isinstance(dyes, str) else dyes
    if dye not in dyes:
        raise InputError(f"dye: {dye!r} is not one of {', '.join(dyes)}. Add it to `dyes`.")
    table = _density_tables(slide, dyes)[list(dyes).index(dye)]
    side = 2 ** int(
        np.clip(np.round(np.log2(parse_length(pixel_size) / slide.grid.spacing.min())), 0, 11)
    )
    return Image(
        [_Fractions(pixels_of(slide), table, threshold, side)], name=f"{dye} in {slide.name}"
    )


def _density_tables(slide: Image, dyes: Dyes) -> Array:
    """What each value of each colour adds to each dye, `(dyes, 3, 256)`."""
    if slide.channels != RGB or slide.dtype != np.uint8:
        raise InputError(
            f"{slide.name}: is not an 8-bit RGB slide, so its dyes cannot be separated."
        )
    colours: list[Any] = [
        dyes[name]
        if isinstance(dyes, Mapping)
        else _DYES.get(name.lower().replace("hema", "haema"))
        for name in dyes
    ]
    if any(np.shape(colour) != (3,) for colour in colours) or np.linalg.matrix_rank(
        np.array(colours)
    ) < len(colours):
        raise InputError(
            "dyes: give one to three of haematoxylin, eosin and DAB, or a distinct RGB density "
            "for each name."
        )
    matrix = np.array(colours, dtype=float)
    unmixing = np.linalg.pinv(matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).T
    overview = read_overview(slide)[0]
    glass = background_of(overview, find_unscanned(overview))
    white = glass if glass.min() > 210 else np.full(3, 255.0)  # tissue may fill the whole image
    densities = np.log10(white[:, None] / np.arange(256).clip(1))
    return (unmixing[:, :, None] * densities).astype(np.float32)


def _density(values: Array, table: Array) -> Array:
    density = cv2.LUT(np.ascontiguousarray(values[0]), table[0])
    for colour in (1, 2):
        density += cv2.LUT(np.ascontiguousarray(values[colour]), table[colour])
    return density


class _Densities(Pixels):
    def __init__(self, slide: Pixels, tables: Array) -> None:
        super().__init__(slide.grid, len(tables), np.float32)
        self._slide, self._tables = slide, tables

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._slide.chunks

    def read(self, window: Window) -> Array:
        values = self._slide.read(window)
        return np.stack([_density(values, table) for table in self._tables])


class _Fractions(Pixels):
    def __init__(self, slide: Pixels, table: Array, threshold: float, side: int) -> None:
        super().__init__(slide.grid.rescaled(side), 1, np.float32)
        self._slide, self._table, self._threshold, self._side = slide, table, threshold, side

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(max(2 * n // self._side, 1) for n in self._slide.chunks)

    def read(self, window: Window) -> Array:
        out, side = np.empty((1, *self.grid.window(window).shape), np.float32), self._side
        for piece in tiles(out.shape[1:], [max(n // side, 1) for n in self._slide.chunks]):
            fine = tuple(
                slice(w.start * side, min(w.stop * side, n))
                for w, n in zip(within(window, piece), self._slide.grid.shape, strict=True)
            )
            sums = cv2.integral(
                (_density(self._slide.read(fine), self._table) > self._threshold).view(np.uint8)
            )
            rows, columns = (np.append(np.arange(0, n - 1, side), n - 1) for n in sums.shape)
            counts = np.diff(np.diff(sums[np.ix_(rows, columns)], axis=0), axis=1)
            out[0][piece] = counts / np.outer(np.diff(rows), np.diff(columns))
        return out
