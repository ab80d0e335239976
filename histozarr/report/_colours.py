"""Any image in 8-bit colour, and the marks that go on a picture of it."""

import itertools

import cachetools
import numpy as np

from histozarr.grids._grid import Array
from histozarr.images._image import RGB, Image, pixels_of, pyramid_of

# By doublings of the tolerance. Blue and red stay apart for the colour-blind.
_ERROR_COLOURS = {
    -2: (69, 117, 180),
    -1: (171, 217, 233),
    0: (255, 245, 150),
    1: (244, 109, 67),
    2: (165, 0, 38),
}
_DYES = ("3050FF", "00FF00", "FF2020", "FF00FF", "00FFFF", "FFFF00")


def colours_of(image: Image, values: Array) -> Array:
    """`(channels, y, x)` values of an image as `(y, x, 3)`, alike in every window of it."""
    values = np.nan_to_num(np.moveaxis(values, 0, -1), posinf=0, neginf=0)
    if image.channels == RGB and image.dtype == np.uint8:
        return values.astype(np.uint8, copy=False)
    if image.kind == "labels":
        hashed = values[..., :1].astype(np.uint64) * np.array([2654435761, 40503, 97531], "u8") >> 3
        return ((70 + hashed % 180) * (values[..., :1] != 0)).astype(np.uint8)
    if image.kind in ("vector", "tensor"):
        along = np.abs(values[..., [0, 1, 2] if image.kind == "vector" else [0, 3, 5]])
        return (255 * along / (along.max(axis=-1, keepdims=True) + 1e-30)).astype(np.uint8)
    low, high = _range_of(image)
    shares = ((values - low) / (high - low)).clip(0, 1).astype(np.float32)
    if image.channels is None or image.ndim == 3:
        return (255 * shares[..., :1]).astype(np.uint8).repeat(3, axis=-1)
    own = image._facts.get("colours") or [None] * len(image.channels)
    usual = itertools.cycle(("FF0000", "00FF00", "0000FF") if image.channels == RGB else _DYES)
    tints = [list(bytes.fromhex(a or b)) for a, b in zip(own, usual, strict=False)]
    return (shares @ np.array(tints, np.float32)).clip(0, 255).astype(np.uint8)


@cachetools.cached(cachetools.LRUCache(256), key=lambda image: pixels_of(image).token)
def _range_of(image: Image) -> tuple[Array, Array]:
    level = pyramid_of(image)[-1]
    values = np.nan_to_num(level.read_all().astype(np.float32), posinf=0, neginf=0)
    low, high = np.percentile(values.reshape(level.channels, -1), [0.1, 99.9], axis=1)
    high = high + 0.1 * (high - low) * (image.ndim == 3)  # averaged levels have milder peaks
    return low, np.where(high > low, high, low + 1)


def error_colours(shares: Array) -> Array:
    """RGB for errors, as shares of the tolerance."""
    levels, stops = np.log2(np.maximum(shares, 1e-6)), list(_ERROR_COLOURS)
    columns = zip(*_ERROR_COLOURS.values(), strict=True)
    return np.stack([np.interp(levels, stops, column) for column in columns], axis=-1)


def scale_bar(width: float) -> tuple[float, str]:
    """A round length in mm for a picture so wide, and its caption.

    >>> scale_bar(130), scale_bar(0.3)
    ((20.0, '20 mm'), (0.05, '50 µm'))
    """
    power = 10.0 ** np.floor(np.log10(width / 4))
    length = float(max(n * power for n in (1, 2, 5) if n * power <= width / 4 * 1.0001))
    return length, f"{length:g} mm" if length >= 1 else f"{1000 * length:g} µm"


def sides_of(jacobian: Array) -> list[str]:
    """The sides of the brain that a picture's left, right, top and bottom edges face."""
    names = [("LPI"[axis], "RAS"[axis]) for axis in np.abs(jacobian).argmax(axis=0)]
    signs = np.take_along_axis(jacobian, np.abs(jacobian).argmax(axis=0)[None], axis=0)[0]
    return [
        side
        for pair, sign in zip(names, signs, strict=True)
        for side in pair[:: 1 if sign > 0 else -1]
    ]
