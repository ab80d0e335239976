"""Tissue masks, on light and on dark backgrounds."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from histozarr.grids._grid import Array, Grid
from histozarr.images._image import ArrayPixels, Image

_LACE = 0.08
_WORKING_PIXELS = {2: 800**2, 3: 170**3}


@dataclass(frozen=True)
class Tissue:
    """Where an image's tissue is, on a coarse grid, and each channel's value elsewhere."""

    mask: Array
    grid: Grid
    background: Array

    def as_image(self, name: str) -> Image:
        """The mask, as labels 0 and 1."""
        return Image([ArrayPixels(self.mask.astype(np.uint8), self.grid)], name=name, kind="labels")


def read_overview(image: Image) -> tuple[Array, Grid]:
    """The finest level that is quick to work on, as finite float32."""
    limit = 2 * _WORKING_PIXELS[image.ndim]
    level = next((p for p in image._pyramid if p.grid.size <= limit), image._pyramid[-1])
    return np.nan_to_num(level.read_all().astype(np.float32), posinf=0, neginf=0), level.grid


def find_tissue(image: Image) -> Tissue:
    """Threshold the distance from the background's colour, then drop what is thin or small."""
    values, grid = read_overview(image)
    if image.ndim == 3:
        values = values[:1]
    background = background_of(values)
    distance = np.sqrt(((values - background.reshape(-1, *[1] * grid.ndim)) ** 2).mean(axis=0))
    mask = distance > _threshold(distance)
    if image.ndim == 2 and mask.any():
        solid = _without_litter(mask)
        if (
            mask[~solid].sum() > _LACE * (~solid).sum()
        ):  # too much for litter: lung, fat, a faint stain
            closed = cv2.morphologyEx(
                mask.view(np.uint8), cv2.MORPH_CLOSE, disc(max(grid.shape) / 60)
            )
            solid = _without_litter(closed > 0)
        mask = solid
    return Tissue(mask, grid, background)


def background_of(values: Array) -> Array:
    """The commonest colour near the image's edges."""
    rim = np.ones(values.shape[1:], bool)
    rim[
        tuple(slice(1 + n // 25, -1 - n // 25) if n > 4 else slice(None) for n in values.shape[1:])
    ] = False
    colours = values[:, rim] if rim.any() else values.reshape(len(values), -1)
    colours = colours[:, :: max(colours.shape[1] // 20000, 1)]
    grey = colours.mean(axis=0)
    # The narrowest span that holds a quarter of them: the mode, without a choice of bins.
    ordered, quarter = np.sort(grey), max(len(grey) // 4, 1)
    start = np.argmin(ordered[quarter - 1 :] - ordered[: len(grey) - quarter + 1])
    return np.median(
        colours[:, (grey >= ordered[start]) & (grey <= ordered[start + quarter - 1])], axis=1
    )


def _threshold(distance: Array) -> float:
    """Otsu's threshold on a compressed scale, where pale tissue is nearer to dark than glass."""
    sample = distance.ravel()[:: max(distance.size // 200_000, 1)]
    knee = 0.05 * float(np.percentile(sample, 99.5))
    if knee == 0:
        return 0.0 if distance.any() else np.inf
    return float(np.exp(threshold_otsu(np.log(sample + knee))) - knee)


def disc(radius: float) -> Array:
    """A round structuring element."""
    side = 2 * max(round(radius), 1) + 1
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))


def _without_litter(mask: Array) -> Array:
    width = np.sqrt(mask.sum())
    # Closing joins the specks of lacy or faintly stained tissue before thin things are judged.
    solid = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_CLOSE, disc(width / 200))
    cores = cv2.morphologyEx(solid, cv2.MORPH_OPEN, disc(width / 80))
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(cores, connectivity=4)
    if count == 1:
        return solid.astype(bool)
    areas = stats[:, cv2.CC_STAT_AREA]
    kept = areas >= 0.01 * areas[1:].max()
    kept[0] = False
    solid &= cv2.dilate(kept[pieces].astype(np.uint8), disc(width / 80))
    holes, _ = ndimage.label(solid == 0)
    return (solid > 0) | (np.bincount(holes.ravel()) < (width / 25) ** 2)[holes]
