"""A user's fixes from the viewer, as jobs carry them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.methods._pairwise.starts import Hints
from histozarr.registration._landmarks import Landmarks
from histozarr.transforms._linear import Affine

Outlines = tuple[tuple[tuple[float, float], ...], ...]

_MASK_SIDE = 1600  # pixels


@dataclass(frozen=True)
class Correction:
    """Of one fit. It overrules what the study file says."""

    landmarks: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...] = ()
    centre: tuple[float, ...] | None = None
    mirrored: bool | None = None
    start: tuple[tuple[float, ...], ...] | None = None

    def of(self, hints: Hints) -> Hints:
        """The hints, corrected."""
        if self.landmarks:
            source, target = zip(*self.landmarks, strict=True)
            hints = replace(hints, landmarks=Landmarks(source, target))
        if self.centre:
            hints = replace(hints, centre=self.centre, region=None)
        if self.mirrored is not None:
            hints = replace(hints, mirrored=self.mirrored, plane=hints.named_plane, face=None)
        return replace(hints, initial=Affine(self.start)) if self.start else hints


@dataclass(frozen=True)
class Painted:
    """Outlines on one picture, and the two corners of its `crop`, in its mm."""

    ignore: Outlines = ()
    mask: Outlines = ()
    crop: tuple[tuple[float, float], ...] | None = None

    def box(self, grid: Grid) -> list[int] | None:
        """The crop, as left, top, right and bottom pixels."""
        if self.crop is None:
            return None
        corners = np.sort(grid.to_index(self.crop) + 0.5, axis=0).clip(0)
        return corners.round().astype(int).ravel().tolist()


def filled_in(outlines: Outlines, picture: Grid) -> Array | None:
    """A mask that spans the picture."""
    if not outlines:
        return None
    grid = picture.rescaled(max(max(picture.shape) / _MASK_SIDE, 1))
    mask = np.zeros(grid.shape, np.uint8)
    for outline in outlines:
        corners = grid.to_index(outline).clip(-1e6, 1e6).round()
        cv2.fillPoly(mask, [np.ascontiguousarray(corners, np.int32)], 1)
    return mask
