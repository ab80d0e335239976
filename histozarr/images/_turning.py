"""An array with its axes swapped or reversed, and its pixels where they were."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels


@dataclass(frozen=True)
class Turn:
    """For each new array axis: the old one that it is, and whether it runs backwards."""

    axes: tuple[int, ...]
    flips: tuple[bool, ...]

    @classmethod
    def upright(cls, grid: Grid) -> Turn | None:
        """What makes each index rise along its own world axis. None for an oblique grid."""
        directions = (grid.affine[:-1, :-1] / grid.spacing)[::-1, ::-1]
        if np.abs(directions - directions.round()).max() > 1e-4:
            return None
        axes = np.abs(directions).argmax(axis=1)
        return cls(tuple(axes.tolist()), tuple((directions.sum(axis=1) < 0).tolist()))

    @classmethod
    def of_orientation(cls, orientation: int) -> Turn:
        """What TIFF's and EXIF's `Orientation` asks of a viewer."""
        axes = (1, 0) if orientation in (5, 6, 7, 8) else (0, 1)
        return cls(axes, (orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)))

    @property
    def is_needed(self) -> bool:
        """Whether it changes anything."""
        return any(self.flips) or self.axes != tuple(sorted(self.axes))

    def inverse(self) -> Turn:
        """The way back."""
        back = np.argsort(self.axes).tolist()
        return Turn(tuple(back), tuple(self.flips[axis] for axis in back))

    def of_values(self, values: Array) -> Array:
        """A view of `(channels, …)` values."""
        steps = (slice(None, None, -1 if flip else 1) for flip in self.flips)
        return values.transpose(0, *np.add(self.axes, 1))[(slice(None), *steps)]

    def of_grid(self, grid: Grid) -> Grid:
        """The grid on which the turned values lie where they did."""
        last, to_old = grid.ndim - 1, np.zeros((grid.ndim + 1,) * 2)
        for new, (old, flip) in enumerate(zip(self.axes, self.flips, strict=True)):
            to_old[last - old, [last - new, -1]] = (-1, grid.shape[old] - 1) if flip else (1, 0)
        to_old[-1, -1] = 1
        return Grid([grid.shape[old] for old in self.axes], grid.affine @ to_old)


class Turned(Pixels):
    """`source` after a turn. A `grid` places it elsewhere."""

    def __init__(self, source: Pixels, turn: Turn, grid: Grid | None = None) -> None:
        grid = grid or turn.of_grid(source.grid)
        super().__init__(grid, source.channels, source.dtype, f"{source.token}{turn}")
        self._source, self._turn = source, turn

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self._source.chunks[old] for old in self._turn.axes)

    def read(self, window: Window) -> Array:
        parts = [
            slice(n - part.stop, n - part.start) if flip else part
            for part, n, flip in zip(window, self.grid.shape, self._turn.flips, strict=True)
        ]
        values = self._source.read(tuple(parts[new] for new in np.argsort(self._turn.axes)))
        return np.ascontiguousarray(self._turn.of_values(values))
