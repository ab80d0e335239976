"""Write an image's store, building the pyramid while each piece is still in memory."""

import concurrent.futures
import itertools
from collections.abc import Mapping
from typing import Any

import dask.system
import numpy as np
import zarr

from histozarr._units import PixelSize
from histozarr.formats._arrays import (
    create_pixel_array,
    shard_shape,
    write_axes,
    write_small,
    write_window,
)
from histozarr.formats._image_store import image_record, level_path, ome_attributes
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location, absolute, finish_store, staged
from histozarr.grids._grid import Array, Window
from histozarr.grids._lazy import tiles
from histozarr.images._image import RGB, Image, Kind
from histozarr.images._pyramid import extend_pyramid, halve, halving_steps


def convert(
    source: Location | Image,
    destination: Location,
    *,
    pixel_size: PixelSize | None = None,
    kind: Kind | None = None,
) -> Image:
    """Write a slide, photo, volume or `Image` as sharded multiscale OME-Zarr, and open that.

    An earlier histozarr store at `destination` is replaced; anything else there is refused.
    """
    image = open_image(source, pixel_size=pixel_size, kind=kind)
    destination = absolute(destination)
    with staged(destination) as staging:
        conversion = Conversion(image, staging)
        conversion.create_arrays()
        pool = concurrent.futures.ThreadPoolExecutor(dask.system.CPU_COUNT)
        try:
            list(pool.map(conversion.write_piece, conversion.pieces))
        finally:
            pool.shutdown(cancel_futures=True)  # nothing may still write while we clear up
        conversion.finish(destination)
    return open_image(destination)


class Conversion:
    """A store in the making: `create_arrays`, then `write_piece` in any order, then `finish`.

    A piece is one shard of `piece_level` with all the finer shards beneath it. No two pieces
    share a shard, so they may be written at once, by threads or by other processes.
    """

    def __init__(self, image: Image, staging: str) -> None:
        self._image, self._staging = image, staging
        self._average = image.kind == "scalar"
        self._levels = extend_pyramid(image._pyramid[:1], self._average)
        self._shards = [shard_shape(p.grid, p.channels, p.dtype) for p in self._levels]
        counts = [len(self._shards_of(level)) for level in range(min(3, len(self._levels)))]
        self._piece_level = max([0] + [level for level, n in enumerate(counts) if n >= 8])
        self._arrays: dict[int, zarr.Array] = {}

    @property
    def pieces(self) -> list[Window]:
        """The independent parts of the work."""
        return self._shards_of(self._piece_level)

    def create_arrays(self) -> None:
        """Write the metadata of every level."""
        channels = self._image.channels
        white = channels == RGB and self._image.dtype == np.uint8  # chunks of pure fill take no space
        for level, pixels in enumerate(self._levels):
            group = zarr.create_group(f"{self._staging}/s{level}")
            leading = {"c": len(channels)} if channels else {}
            create_pixel_array(group, "image", pixels, leading, fill=255 if white else 0)
            write_axes(group, pixels.grid)
            if channels:
                write_small(group, "c", channels, ["c"])

    def write_piece(self, piece: Window) -> None:
        """Read one piece from the source and write it at each of its levels."""
        self._build(self._piece_level, piece, stored_level=None)

    def finish(self, destination: str, record: Mapping[str, Any] | None = None) -> None:
        """Build the levels above the pieces, and move the store into place."""
        top = len(self._levels) - 1
        for shard in self._shards_of(top) if top > self._piece_level else []:
            self._build(top, shard, stored_level=self._piece_level)
        grids = [pixels.grid for pixels in self._levels]
        record = {**image_record(self._image, grids), **(record or {})}
        finish_store(self._staging, destination, "image", record, ome_attributes(self._image, grids))

    def _shards_of(self, level: int) -> list[Window]:
        return list(tiles(self._levels[level].grid.shape, self._shards[level]))

    def _array(self, level: int) -> zarr.Array:
        if level not in self._arrays:
            self._arrays[level] = zarr.open_array(f"{self._staging}/{level_path(level)}", mode="r+")
        return self._arrays[level]

    def _build(self, level: int, shard: Window, stored_level: int | None) -> Array:
        """Write one shard, and first those beneath it that are not stored yet. Returns its values."""
        pixels = self._levels[level]
        shape = (pixels.channels, *(part.stop - part.start for part in shard))
        if level == stored_level:
            return np.reshape(self._array(level)[(..., *shard)], shape)
        if level == 0:
            values = pixels.read(shard)
        else:
            values = np.empty(shape, pixels.dtype)
            finer = self._levels[level - 1].grid
            steps = halving_steps(finer)
            spans = [
                [slice(i, min(i + side, n)) for i in range(s.start * step, min(s.stop * step, n), side)]
                for s, step, side, n in zip(shard, steps, self._shards[level - 1], finer.shape, strict=True)
            ]
            for child in itertools.product(*spans):
                halved = halve(self._build(level - 1, child, stored_level), steps, self._average)
                starts = [c.start // k - s.start for c, k, s in zip(child, steps, shard, strict=True)]
                ends = np.add(starts, halved.shape[1:])
                values[(slice(None), *map(slice, starts, ends))] = halved
        write_window(self._array(level), shard, values)
        return values
