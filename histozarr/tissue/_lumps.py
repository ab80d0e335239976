"""The shape of a section's tissue: its lumps, and the edges that a knife has left."""

import cv2
import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import convex_hull_image, local_maxima, reconstruction
from skimage.segmentation import watershed

from histozarr.grids._grid import Array
from histozarr.tissue._masks import disc

_NECK = 0.35  # of the thinner lump's thickness
_STRAIGHT = 0.3  # of the tissue's width: no gyrus is flat for so long
_HUGGING = 0.02  # likewise


def largest_first(labels: Array, least: float) -> list[Array]:
    """A mask for each label of at least so many pixels."""
    areas = np.bincount(labels.ravel())
    return [labels == n for n in np.argsort(-areas, kind="stable") if n and areas[n] >= least]


def lumps_of(mask: Array) -> Array:
    """Labels for the parts of a mask that only a gap or a narrow neck joins."""
    closed = ndimage.binary_fill_holes(mask)
    thickness = np.log1p(ndimage.distance_transform_edt(closed))
    flattened = reconstruction(thickness + np.log(_NECK), thickness)
    return watershed(-thickness, label(local_maxima(flattened) & closed), mask=closed) * mask


def hull_of(mask: Array, inset: float) -> Array:
    """The convex hull, less so many pixels. Cuts lie on its edge, but sulci lie within it."""
    hull = convex_hull_image(mask, offset_coordinates=False).view(np.uint8)
    return cv2.erode(hull, disc(inset), borderValue=0) > 0


def cut_share(mask: Array) -> float:
    """How much of the tissue's convex outline is straight, with tissue right up to it."""
    width = np.sqrt(4 * mask.sum() / np.pi)
    hull = cv2.convexHull(np.argwhere(mask)[:, ::-1].astype(np.int32))
    corners = cv2.approxPolyDP(hull, _HUGGING * width / 2, closed=True)[:, 0]
    away = ndimage.distance_transform_edt(~mask)
    cut = whole = 0.0
    for start, end in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        length = float(np.linalg.norm(end - start))
        x, y = np.linspace(start, end, 50).round().astype(int).T
        cut += length * (length > _STRAIGHT * width) * np.mean(away[y, x] < _HUGGING * width / 2)
        whole += length
    return cut / max(whole, 1)
