"""Arrays on a grid whose values are read, or computed, one window at a time."""

from __future__ import annotations

import functools
import itertools
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from histozarr.grids._grid import Array, Grid, Window

if TYPE_CHECKING:
    import xarray as xr


class Pixels(ABC):
    """`(channels, [z,] y, x)` values on `grid`.

    Instances hold paths, never open files, so that they can travel to other processes. Tasks
    call `read` directly, so a resampled image is one layer of a dask graph, not one an input.
    """

    def __init__(self, grid: Grid, channels: int, dtype: DTypeLike, token: str = "") -> None:
        self.grid, self.channels, self.dtype = grid, channels, np.dtype(dtype)
        self.token = token or uuid.uuid4().hex  # equal tokens promise equal values

    @abstractmethod
    def read(self, window: Window) -> Array:
        """All channels of a window, whose slices have explicit ends inside the grid."""

    @property
    def chunks(self) -> tuple[int, ...]:
        """The size of window that one task should read."""
        side = 1024 if self.grid.ndim == 2 else 128
        while side > 16 and side**self.grid.ndim * self.channels * self.dtype.itemsize > 2**26:
            side //= 2
        return (side,) * self.grid.ndim

    def read_all(self) -> Array:
        """Everything."""
        return self.read_in_chunks(tuple(slice(0, n) for n in self.grid.shape))

    def read_in_chunks(self, window: Window) -> Array:
        """`read`, for a window so large that the working memory must be bounded."""
        if all(part.stop - part.start <= n for part, n in zip(window, self.chunks, strict=True)):
            return self.read(window)
        out = np.empty((self.channels, *(part.stop - part.start for part in window)), self.dtype)
        for piece in tiles(out.shape[1:], self.chunks):
            out[(slice(None), *piece)] = self.read(within(window, piece))
        return out

    def to_xarray(self, leading: Mapping[str, Sequence[Any]], name: str | None) -> xr.DataArray:
        """A lazy array with the channels laid out along the `leading` dimensions, if any."""
        import dask.array as da
        import xarray as xr

        view = _Indexable(self, tuple(len(labels) for labels in leading.values()))
        data = da.from_array(
            view,
            chunks=(*view.leading, *self.chunks),
            name=f"pixels-{len(leading)}-{self.token}",
            meta=np.empty((0,) * view.ndim, self.dtype),
            fancy=False,
        )
        coords: dict[str, Any] = {dim: list(labels) for dim, labels in leading.items()}
        for dim, axis in zip("xyz", self.grid.axes(), strict=False):
            coords[dim] = (dim, axis, {"units": "mm"})
        array = xr.DataArray(data, coords, (*leading, *self.grid.dims))
        array.name = name
        return array


class Windowed(Pixels):
    """Part of another array, in the same space."""

    def __init__(self, whole: Pixels, box: Window) -> None:
        super().__init__(whole.grid.window(box), whole.channels, whole.dtype, f"{whole.token}{box}")
        self._whole, self._box = whole, box

    def read(self, window: Window) -> Array:
        return self._whole.read(within(self._box, window))


def within(outer: Window, inner: Window) -> Window:
    """`inner`, which counts from the corner of `outer`, in the whole array's indices."""
    return tuple(
        slice(o.start + i.start, o.start + i.stop) for o, i in zip(outer, inner, strict=True)
    )


def tiles(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Window]:
    """The windows that cut an array into tiles, in storage order."""
    return itertools.product(
        *[
            [slice(start, min(start + side, n)) for start in range(0, n, side)]
            for n, side in zip(shape, sides, strict=True)
        ]
    )


class _Indexable:
    """`Pixels` as the array-like that dask slices."""

    def __init__(self, pixels: Pixels, leading: tuple[int, ...]) -> None:
        self.pixels, self.leading = pixels, leading
        self.shape = (*leading, *pixels.grid.shape)
        self.ndim, self.dtype = len(self.shape), pixels.dtype

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        window, picks = [], list(key[: len(self.leading)])
        for part, n in zip(key[len(self.leading) :], self.pixels.grid.shape, strict=True):
            picked = range(n)[part]
            if isinstance(picked, int):
                window.append(slice(picked, picked + 1))
                picks.append(0)
            elif not picked:
                return np.broadcast_to(self.dtype.type(0), self.shape)[key].copy()
            else:
                low, high = sorted((picked[0], picked[-1]))
                window.append(slice(low, high + 1))
                picks.append(slice(None, None, picked.step))
        values = self.pixels.read(tuple(window))
        return values.reshape(*self.leading, *values.shape[1:])[tuple(picks)]


class Evaluated(Pixels):
    """A function of each pixel's position. `prepare` makes it, when the first window is read."""

    def __init__(
        self, grid: Grid, prepare: Callable[[], Callable[[Array], Array]], dtype: DTypeLike
    ) -> None:
        super().__init__(grid, 1, dtype)
        self._prepare = prepare

    @functools.cached_property
    def _function(self) -> Callable[[Array], Array]:
        return self._prepare()

    def read(self, window: Window) -> Array:
        part = self.grid.window(window)
        return self._function(part.points()).astype(self.dtype).reshape(1, *part.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_function"}
