"""A screenful of a scene: only those pixels are read and warped, at only that size."""

from __future__ import annotations

import cv2
import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.images._image import Image, pixels_of
from histozarr.images._resampling import resample
from histozarr.report._colours import colours_of, error_colours
from histozarr.report._views import ON_STAINS, edges_of
from histozarr.transforms._base import Transform
from histozarr.viewer._scenes import Scene

ERROR_MAP = "error map"
MODES = ("Blend", "Swipe", "Checks", "Contours")

_CHECK = 64  # pixels
_SMOOTH = 4  # screen pixels to a voxel, beyond which contours are found on a coarser picture


def picture_of(image: Image, way: Transform | None, grid: Grid) -> Array:
    """`(y, x, 3)` colours. A slide that is enlarged shows the scanner's own pixels."""
    is_enlarged = image.ndim == 2 and image.grid.spacing.min() > 3 * grid.spacing.min()
    how = "nearest" if is_enlarged or image.kind != "scalar" else "linear"
    shown = resample(image, way, grid, interpolation=how, fill=image._blank)  # type: ignore[arg-type]
    return colours_of(image, pixels_of(shown).read_all())


def layer_picture(scene: Scene, name: str, grid: Grid) -> Array:
    """A layer, or the error map."""
    if name in scene.layers:
        return picture_of(scene.layers[name].image, scene.way_to(name), grid)
    assert scene.fit is not None
    coarse = grid.rescaled(4)
    errors = scene.fit.error(scene.to_source._map_grid(coarse)).reshape(coarse.shape)
    colours = error_colours(errors / scene.fit.evidence.get("tolerance", 1)).astype(np.uint8)
    return cv2.resize(colours, None, fx=4, fy=4)[: grid.shape[0], : grid.shape[1]]


def combined(under: Array, over: Array, mode: str, share: float, voxel: float = 1.0) -> Array:
    """Two pictures as one. `voxel` is how many of their pixels one of the upper image's spans."""
    rows, columns = np.ogrid[: under.shape[0], : under.shape[1]]
    if mode == "Blend":
        return cv2.addWeighted(
            np.ascontiguousarray(under), 1 - share, np.ascontiguousarray(over), share, 0
        )
    if mode == "Contours":
        return np.where(_contours(over, voxel)[..., None], np.array(ON_STAINS, "u1"), under)
    side = round(_CHECK * 4 ** (share - 0.5))
    upper = (
        columns < share * under.shape[1]
        if mode == "Swipe"
        else (rows // side + columns // side) % 2
    )
    return np.where(upper[..., None], over, under)


def _contours(picture: Array, voxel: float) -> Array:
    grey = cv2.cvtColor(np.ascontiguousarray(picture), cv2.COLOR_RGB2GRAY)
    return edges_of(grey, max(2.0, min(voxel / 2, 4 * _SMOOTH)))


def as_rgba(picture: Array) -> Array:
    """A number for each pixel, as Bokeh takes it."""
    return cv2.cvtColor(np.ascontiguousarray(picture), cv2.COLOR_RGB2RGBA).view(np.uint32)[..., 0]
