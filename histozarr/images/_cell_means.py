"""A function of the scanner's pixels, averaged in square cells of many of them."""

from collections.abc import Callable

import cv2
import numpy as np

from histozarr._units import Length, parse_length
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels, tiles, within

_TILE = 1024  # pixels: a function may hold several float copies of so large a window


def cell_side(grid: Grid, size: Length) -> int:
    """The power of two of pixels that comes nearest to a length."""
    return 2 ** int(np.clip(np.round(np.log2(parse_length(size) / grid.spacing.min())), 0, 11))


class CellMeans(Pixels):
    """The means of `function`, in cells of `side` pixels.

    It takes `(channels, y, x)` values and returns `([count,] y, x)`. It is shown a `margin` of
    pixels round each window, so that a filter leaves no seams.
    """

    def __init__(
        self,
        slide: Pixels,
        function: Callable[[Array], Array],
        side: int,
        count: int = 1,
        margin: int = 0,
    ) -> None:
        super().__init__(slide.grid.rescaled(side), count, np.float32)
        self._slide, self._function, self._side, self._margin = slide, function, side, margin

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(max(2 * n // self._side, 1) for n in self._slide.chunks)

    def read(self, window: Window) -> Array:
        out = np.empty((self.channels, *self.grid.window(window).shape), np.float32)
        side, margin, shape = self._side, self._margin, self._slide.grid.shape
        for piece in tiles(out.shape[1:], [max(_TILE // side, 1)] * 2):
            cells = zip(within(window, piece), shape, strict=True)
            spans = [(part.start * side, min(part.stop * side, n), n) for part, n in cells]
            wide = tuple(slice(max(a - margin, 0), min(b + margin, n)) for a, b, n in spans)
            inner = (slice(min(a, margin), min(a, margin) + b - a) for a, b, _ in spans)
            values = self._function(self._slide.read(wide))
            values = values.reshape(-1, *values.shape[-2:])[(slice(None), *inner)]
            out[(slice(None), *piece)] = [_means(channel, side) for channel in values]
        return out


def _means(values: Array, side: int) -> Array:
    rows, columns = (np.append(np.arange(0, n, side), n) for n in values.shape)
    if values.dtype == bool:
        sums = cv2.integral(np.ascontiguousarray(values).view(np.uint8))[np.ix_(rows, columns)]
        sums = np.diff(np.diff(sums, axis=0), axis=1)
    else:
        sums = np.add.reduceat(np.add.reduceat(values, rows[:-1], 0, float), columns[:-1], 1)
    return sums / np.outer(np.diff(rows), np.diff(columns))
