"""NRRD and MINC volumes, which their libraries read whole."""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from histozarr._errors import InputError, InputWarning
from histozarr._units import parse_length
from histozarr.formats._files import check_size, reading, token_of
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._lazy import Pixels
from histozarr.images._image import Image

_MOST_VOXELS = 10**10
_LARGEST_HEAD = 1000  # mm
_decoding = threading.Lock()


def open_minc(path: Path) -> Image:
    """Read the header of a MINC 1 or MINC 2 file."""
    with reading(path, "MINC"):
        volume = nibabel.load(path)
    check_size(path, volume.shape, _MOST_VOXELS)
    grid = Grid(volume.shape[:-4:-1], volume.affine)
    count = math.prod(volume.shape[:-3])
    return _volume(path, _Whole(path, grid, count, np.float32, _minc_values))


def _minc_values(path: Path) -> Array:
    values = nibabel.load(path).get_fdata(dtype=np.float32)
    return values.reshape(-1, *values.shape[-3:]).transpose(0, 3, 2, 1)


def open_nrrd(path: Path) -> Image:
    """Read the header of a NRRD file, attached or not."""
    import nrrd

    with reading(path, "NRRD"):
        header = nrrd.read_header(str(path))
        dtype = nrrd.reader._determine_datatype(header).newbyteorder("=")
        axes, directions = _axes_in_space(path, header)
    check_size(path, header["sizes"], _MOST_VOXELS)
    space = header.get("space", "LPS").upper()
    letters = [word[0] for word in space.split("-")[:3]] if "-" in space else list(space[:3])
    signs = [-1 if letter in "LPI" else 1 for letter in letters]
    if any(own not in pair for own, pair in zip(letters, ("RL", "AP", "SI"), strict=True)):
        signs = [-1, -1, 1]  # as ITK takes a space that names no sides
    units = [each for each in header.get("space units", header.get("units", [])) if each][:3]
    scale = [parse_length(f"1 {unit}") for unit in units] if len(units) == 3 else 1
    placed = np.column_stack([directions.T, header.get("space origin", np.zeros(3))])
    affine = np.vstack([(placed.T * signs * scale).T, [0, 0, 0, 1]])
    grid = Grid(header["sizes"][axes[::-1]], affine)
    if not units and (width := np.ptp(grid.bounds(), axis=0).max()) > _LARGEST_HEAD:
        warnings.warn(
            f"{path}: names no unit, and in mm it is {width:,.0f} across. If it is in microns, "
            'add the line `space units: "um" "um" "um"` to its header.',
            InputWarning,
            stacklevel=4,
        )
    count = math.prod(header["sizes"]) // grid.size
    return _volume(path, _Whole(path, grid, count, dtype, _nrrd_values))


def _axes_in_space(path: Path, header: dict[str, Any]) -> tuple[list[int], Array]:
    if "space directions" in header:
        rows = [[np.nan] * 3 if row is None else row for row in header["space directions"]]
        axes = [n for n, row in enumerate(rows) if np.isfinite(row).all()]
        directions = np.array([rows[n] for n in axes], float)
    elif "spacings" in header:
        axes = np.flatnonzero(np.isfinite(header["spacings"])).tolist()
        directions = np.diag(header["spacings"][axes])
    else:
        raise InputError(f"{path}: records no voxel size. Add `space directions` to its header.")
    if directions.shape != (3, 3):
        raise InputError(f"{path}: is a NRRD file, but not of a volume. Save a 2D one as TIFF.")
    return axes, directions


def _nrrd_values(path: Path) -> Array:
    import nrrd

    values, header = nrrd.read(str(path))
    values = np.moveaxis(values, _axes_in_space(path, header)[0], [-1, -2, -3])
    return values.reshape(-1, *values.shape[-3:])


def _volume(path: Path, pixels: Pixels) -> Image:
    if not np.isfinite(pixels.grid.affine).all() or np.linalg.matrix_rank(pixels.grid.affine) < 4:
        raise InputError(f"{path}: its header's directions are singular. Mend them.")
    channels = [str(c) for c in range(pixels.channels)] if pixels.channels > 1 else None
    return Image([pixels], name=path.name, channels=channels, facts={"series": True})


class _Whole(Pixels):
    def __init__(
        self, path: Path, grid: Grid, channels: int, dtype: Any, decode: Callable[[Path], Array]
    ) -> None:
        super().__init__(grid, channels, dtype, token_of(path))
        self._path, self._decode = path, decode

    def read(self, window: Window) -> Array:
        with reading(self._path, "a volume"), _decoding:
            values = _decoded(self._decode, self._path, self.token)
        return np.array(values[(slice(None), *window)], self.dtype, order="C")


@functools.lru_cache(maxsize=2)
def _decoded(decode: Callable[[Path], Array], path: Path, token: str) -> Array:
    return decode(path)
