"""Slides and other TIFFs. tiffslide finds the pyramid; tiles are decoded straight from the file."""

import functools
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import cv2
import numpy as np
import tifffile
import tiffslide

from histozarr._errors import InputError
from histozarr._units import parse_length
from histozarr.formats._files import (
    check_size,
    fingerprint,
    from_scanner,
    missing_pixel_size,
    reading,
    token_of,
)
from histozarr.formats._jpeg_chunks import whole_stream
from histozarr.formats._picture_files import open_photo
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._image import RGB, Image

_PHOTOMETRIC = tifffile.PHOTOMETRIC
_JPEG = tifffile.COMPRESSION.JPEG


def open_slide(path: Path, pixel_size: tuple[float, ...] | None, as_labels: bool) -> Image:
    """Read a slide's header. Its label, its macro image and its free text are left behind."""
    with reading(path, "a slide"):
        slide = _Slide.at(path, fingerprint(path))
        turned = slide.needs_viewer and slide.first.tags.valueof("Orientation", 1) > 4
        pixel_size = pixel_size or slide.pixel_size()[:: -1 if turned else 1]
        if slide.needs_viewer:
            return open_photo(path, pixel_size, as_labels)
        base = Grid.regular(slide.shapes[0], pixel_size)
        check_size(path, base.shape)
        slide.check_whole()
        names = slide.channel_names()
    shapes = slide.shapes[:1] if as_labels else slide.shapes  # a scanner's levels are averages
    levels = [
        SlidePixels(path, level, level_grid(base, shape), len(names or [0]), slide.series.dtype)
        for level, shape in enumerate(shapes)
    ]
    return Image(levels, name=path.name, channels=names)


def level_grid(base: Grid, shape: tuple[int, ...]) -> Grid:
    """The grid of a scanner's coarser level."""
    factors = np.divide(base.shape, shape)
    # Scanners reduce by a whole number and round the size; the sizes' ratio would drift from it.
    for whole in (2 ** np.round(np.log2(factors.max())), np.round(factors.max())):
        if (np.abs(np.divide(base.shape, whole) - shape) <= 1).all():
            factors = np.full(2, whole)
            break
    return Grid(shape, base.rescaled(factors[::-1]).affine)


class _Slide:
    """An open file's structure."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = tifffile.TiffFile(path)
        try:
            self.reader = tiffslide.TiffSlide(path)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*only partially implemented")
                self.properties = self.reader.properties
        except (ValueError, NotImplementedError, RuntimeError):  # it reads only brightfield layouts
            self.properties = {}
        self.series = self.file.series[self.properties.get("tiffslide.series-index", 0)]
        self.is_composed = bool(self.properties.get("tiffslide.series-composition"))
        self.pages = [list(level.pages) for level in self.series.levels]
        self.first = self.series.keyframe
        self.shapes = [(p[0].keyframe.imagelength, p[0].keyframe.imagewidth) for p in self.pages]
        if self.is_composed:
            self.shapes = [size[::-1] for size in self.reader.level_dimensions]
        self.is_rgb = self.first.photometric in (_PHOTOMETRIC.RGB, _PHOTOMETRIC.YCBCR)
        self.decoders = [pages[0].keyframe.decode for pages in self.pages]
        self.is_jfif = self.first.compression == _JPEG and self.first.is_jfif
        self.descriptions = (
            [page.aspage().description for page in self.pages[0]] if self.file.is_qpi else []
        )
        self._regions = [[level.shape for level in series.levels] for series in self.file.series]
        self.file.close()

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def at(path: Path, fingerprint: str) -> "_Slide":
        return _Slide(path)

    @property
    def needs_viewer(self) -> bool:
        """Whether the stored values are not the colours: a palette, inks, alpha or a turn."""
        page = self.first
        if page.is_tiled or len(self.pages[0]) > 1:
            indirect = (_PHOTOMETRIC.MINISWHITE, _PHOTOMETRIC.PALETTE, _PHOTOMETRIC.SEPARATED)
            return len(self.pages[0]) == 1 and page.photometric in indirect
        plain = page.photometric in (_PHOTOMETRIC.MINISBLACK, _PHOTOMETRIC.RGB)
        alpha = tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples and page.dtype == np.uint8
        turned = page.tags.valueof("Orientation", 1) != 1
        return alpha or turned or not (plain or page.compression == _JPEG)

    def pixel_size(self) -> tuple[float, ...]:
        if self.file.is_ome and (pixels := self._ome_pixels()).get("PhysicalSizeX"):
            sizes = [
                f"PhysicalSize{a}" if f"PhysicalSize{a}" in pixels else "PhysicalSizeX"
                for a in "XY"
            ]
            return tuple(parse_length(f"{pixels[s]} {pixels.get(f'{s}Unit', 'um')}") for s in sizes)
        unit = str((self.file.imagej_metadata or {}).get("unit", "inch")).replace("\\u00B5", "u")
        if unit not in ("inch", "pixel", "pixels"):
            return tuple(parse_length(f"{1 / pixels} {unit}") for pixels in self.first.resolution)
        microns = [self.properties.get(f"tiffslide.mpp-{axis}") for axis in "xy"]
        if not all(microns):
            if self.first.resolutionunit == tifffile.RESUNIT.NONE or self.first.resolution == (
                1,
                1,
            ):
                raise missing_pixel_size(self.path)
            microns = [1 / r for r in self.first.get_resolution(tifffile.RESUNIT.MICROMETER)]
        size = tuple(float(f"{float(m) / 1000:.12g}") for m in microns)
        from_camera = "ExposureTime" in (self.first.tags.valueof("ExifTag") or {})
        if "aperio.MPP" not in self.properties and (from_camera or not from_scanner(size)):
            raise missing_pixel_size(self.path, size[0])
        return size

    def channel_names(self) -> list[str] | tuple[str, ...] | None:
        if self.is_rgb and len(self.pages[0]) == 1:
            return RGB
        if self.is_rgb or set(self.series.axes) & set("ZT"):
            raise InputError(
                f"{self.path}: holds {len(self.pages[0])} planes (axes {self.series.axes}), and a "
                "slide is one. Export the plane you want, or a projection."
            )
        count = len(self.pages[0]) * self.first.samplesperpixel
        named: Any = (self.file.imagej_metadata or {}).get("Labels", [])
        if self.file.is_ome:
            named = [channel.get("Name") for channel in _listed(self._ome_pixels().get("Channel"))]
        elif self.file.is_qpi:
            found = (re.search("<Name>([^<]*)</Name>", text) for text in self.descriptions)
            named = [name[1] if name else None for name in found]
        if len(set(named) - {None}) == count > 1:
            return [str(name) for name in named]
        return [str(c) for c in range(count)] if count > 1 else None

    def scanned(self, level: int, window: Window) -> Array:
        """Which pixels of a composed slide lie in one of its regions. The rest is glass."""
        inside = np.zeros([part.stop - part.start for part in window], bool)
        located = self.properties["tiffslide.series-composition"]["located_series"]
        for number, offsets in located.items():
            starts = np.subtract(offsets[level][:2], [part.start for part in window])
            ends = starts + self._regions[number][level][:2]
            inside[tuple(map(slice, starts.clip(0), ends.clip(0)))] = True
        return inside

    def check_whole(self) -> None:
        size = self.path.stat().st_size
        for page in itertools.chain(*self.pages):
            if np.add(page.dataoffsets, page.databytecounts).max() > size:
                raise InputError(f"{self.path}: is truncated. Copy or export it again.")

    def _ome_pixels(self) -> dict[str, Any]:
        return dict(_listed(tifffile.xml2dict(self.file.ome_metadata)["OME"]["Image"])[0]["Pixels"])


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _segment(file: BinaryIO, page: Any, index: int) -> bytes | None:
    if not (page.databytecounts[index] and page.dataoffsets[index]):
        return None
    file.seek(page.dataoffsets[index])
    return file.read(page.databytecounts[index])


class SlidePixels(Pixels):
    """One of the scanner's levels. An open slide cannot be pickled, so each process opens it."""

    def __init__(self, path: Path, level: int, grid: Grid, channels: int, dtype: Any) -> None:
        super().__init__(grid, channels, dtype, token_of(path, level, grid._record()))
        self._path, self._level, self._fingerprint = path, level, fingerprint(path)

    @property
    def chunks(self) -> tuple[int, ...]:
        return (2048, 2048)

    @property
    def _slide(self) -> _Slide:
        return _Slide.at(self._path, self._fingerprint)

    @property
    def tile(self) -> tuple[int, int] | None:
        """The size of the file's tiles, if it has any."""
        page = self._slide.pages[self._level][0].keyframe
        return (
            (page.tilelength, page.tilewidth)
            if page.is_tiled and not self._slide.is_composed
            else None
        )

    @property
    def has_jpeg_tiles(self) -> bool:
        """Whether each tile is a JPEG stream of all three colours."""
        page = self._slide.pages[self._level][0].keyframe
        whole = page.compression == _JPEG and page.jpegheader is None and page.shaped[-1] == 3
        return bool(
            self.tile
            and max(self.tile) <= 2048
            and whole
            and self._slide.is_rgb
            and self.dtype == np.uint8
        )

    def jpeg_streams(self, corner: Sequence[int], size: Sequence[int]) -> list[bytes | None]:
        """The tiles of a box, row by row, as they are in the file; None where it has none."""
        page = self._slide.pages[self._level][0]
        key, streams = page.keyframe, []
        sides = (key.tilelength, key.tilewidth)
        down, across = (-(-n // side) for n, side in zip(self.grid.shape, sides, strict=True))
        reach = [
            range(c // side, (c + n) // side)
            for c, n, side in zip(corner, size, sides, strict=True)
        ]
        with reading(self._path, "a slide"), self._path.open("rb") as file:
            for row, column in itertools.product(*reach):
                data = (
                    _segment(file, page, row * across + column)
                    if row < down and column < across
                    else None
                )
                # As tifffile does, believe a JFIF header over the TIFF's own tag.
                is_rgb = key.photometric == _PHOTOMETRIC.RGB and not self._slide.is_jfif
                streams.append(data and whole_stream(data, page.jpegtables, is_rgb))
        return streams

    def read(self, window: Window) -> Array:
        rows, columns = window
        height, width = rows.stop - rows.start, columns.stop - columns.start
        with reading(self._path, "a slide"):
            slide = self._slide
            if slide.is_composed:
                scale = slide.reader.level_downsamples[self._level]
                corner = (int(np.ceil(columns.start * scale)), int(np.ceil(rows.start * scale)))
                region = slide.reader.read_region(
                    corner, self._level, (width, height), as_array=True
                )
                region = np.where(slide.scanned(self._level, window)[..., None], region, 255)
                return np.ascontiguousarray(np.moveaxis(region, -1, 0)[: self.channels])
            # A scanner leaves out tiles of bare glass.
            blank = 256**self.dtype.itemsize - 1 if slide.is_rgb and self.dtype.kind == "u" else 0
            out = np.full((self.channels, height, width), blank, self.dtype)
            for channel, top, left, tile in self._tiles(slide, window):
                top, left = top - rows.start, left - columns.start
                tile = tile[max(-top, 0) : height - top, max(-left, 0) : width - left]
                top, left = max(top, 0), max(left, 0)
                place = out[channel : channel + tile.shape[2], top:, left:][
                    :, : len(tile), : tile.shape[1]
                ]
                if (
                    len(place) == tile.shape[2] == 3
                    and tile.dtype == np.uint8
                    and min(tile.shape) > 1
                ):
                    cv2.split(tile, list(place))  # three times as fast
                else:
                    place[...] = np.moveaxis(tile, -1, 0)[: len(place)]
        return out

    def _tiles(self, slide: _Slide, window: Window) -> Iterator[tuple[int, int, int, Array]]:
        """First channel, top, left and `(y, x, samples)` values of each tile or strip in reach."""
        pages, decode = slide.pages[self._level], slide.decoders[self._level]
        key = pages[0].keyframe
        sides = (
            (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, key.imagewidth)
        )
        down, across = (-(-n // side) for n, side in zip(self.grid.shape, sides, strict=True))
        reach = [
            range(w.start // s, (w.stop - 1) // s + 1) for w, s in zip(window, sides, strict=True)
        ]
        planes, last = key.shaped[0], None
        with self._path.open("rb") as file:
            for (number, page), plane, row, column in itertools.product(
                enumerate(pages), range(planes), *reach
            ):
                index = (plane * down + row) * across + column
                if data := _segment(file, page, index):
                    if data != last or not key.is_tiled:  # scanners fill bare glass with one tile
                        tile = decode(
                            data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader
                        )[0]
                        last = data
                    yield (
                        number * key.samplesperpixel + plane,
                        row * sides[0],
                        column * sides[1],
                        tile[0],
                    )
