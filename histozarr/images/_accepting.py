"""What a public function takes for an image or a grid: also what xarray holds of one."""

from typing import Any

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Grid
from histozarr.images._directions import COMPONENTS, FULL_TENSOR
from histozarr.images._image import Image


def is_xarray(value: Any) -> bool:
    """Whether it is a DataArray or a Dataset. xarray takes a second to import."""
    return type(value).__module__.startswith("xarray.")


def as_image(value: Any, name: str = "image") -> Image:
    """An image as it is, or a stack's variable or a pyramid's level, where its coordinates say."""
    if isinstance(value, Image):
        return value
    if hasattr(value, "data_vars"):
        some = next(iter(value.data_vars), "NAME")
        raise InputError(f"{name}: is a whole stack. Choose a variable, such as stack[{some!r}].")
    if not is_xarray(value):
        way = "Image.from_array" if hasattr(value, "shape") else "open_image"
        raise InputError(f"{name}: is a {type(value).__name__}, not an image. Use {way}.")
    grid = as_grid(value, name)
    leading = [dim for dim in value.dims if dim not in grid.dims]
    values, kind = value.transpose(*leading, *grid.dims).data, value.attrs.get("kind", "scalar")
    channels: Any = [str(each) for each in value[leading[0]].values] if leading else None
    if leading == ["axis", "other_axis"]:
        first = np.unique(FULL_TENSOR, return_index=True)[1]
        values, kind = values.reshape(9, *grid.shape)[first], "tensor"
    elif leading == ["axis"] and len(values) == 3:
        kind = "vector"
    elif len(leading) > 1:
        raise InputError(f"{name}: has the dimensions {', '.join(leading)}. Select along one.")
    if values.dtype == bool:
        values, kind = values.astype(np.uint8), "labels"
    image = Image.from_array(
        values,
        affine=grid.affine,
        channels=COMPONENTS.get(kind, channels),
        kind=kind,
        name=str(value.name or name),
    )
    if kind in COMPONENTS and grid.ndim == 2:
        image._facts["convention"] = "world"
    return image


def as_grid(value: Any, name: str = "like") -> Grid:
    """A grid, an image's, or the one that evenly spaced `x`, `y` and `z` coordinates span."""
    if isinstance(value, Grid | Image):
        return value.grid if isinstance(value, Image) else value
    if not is_xarray(value):
        raise InputError(f"{name}: is a {type(value).__name__}, not an image or a grid.")
    dims = [dim for dim in "xyz" if dim in value.dims]
    axes = [np.asarray(value[dim], float) for dim in dims if dim in value.coords]
    if dims[:2] != ["x", "y"] or len(axes) < len(dims) or min(map(len, axes)) < 2:
        raise InputError(f"{name}: needs coordinates in mm along `x` and `y`, and two pixels.")
    steps = np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes])
    if any(np.ptp(np.diff(a)) > 1e-3 * abs(s) for a, s in zip(axes, steps, strict=True)):
        raise InputError(f"{name}: its coordinates are not evenly spaced.")
    grid = Grid.regular([len(axis) for axis in axes[::-1]], steps, [axis[0] for axis in axes])
    if np.shape(value.attrs.get("affine")) == grid.affine.shape:
        whole = Grid(grid.shape, value.attrs["affine"])
        if not whole.is_axis_aligned:  # its coordinates count along its own axes
            return Grid(grid.shape, whole.affine / [*whole.spacing, 1] @ grid.affine)
    return grid
