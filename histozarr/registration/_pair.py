"""A source and a target at one pixel size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers, interpolate
from histozarr.registration._greyscale import Greyscale, Sampler

Region: TypeAlias = Literal["outline", "interior", "everything"]

_BORDER = 4  # pixels of weight 0 round the grid, as far as a descriptor and its gradient reach


@dataclass(frozen=True)
class Pair:
    """What a cost compares.

    Attributes:
        domain: the source's sample points: a grid, or `(N, d)` scattered points.
        source: the source's grey value at each, `(N,)`.
        weights: how much each counts, `(N,)`; they sum to 1.
        target: gives the target's grey values at any points.
        pixel: the level's pixel size in mm.
    """

    domain: Grid | Array
    source: Array
    weights: Array
    target: Sampler
    pixel: float

    @cached_property
    def counted(self) -> Array:
        """The indices of the points that have any weight."""
        return np.flatnonzero(self.weights)

    @property
    def extent(self) -> float:
        """The area (or volume) that the counted points stand for."""
        ndim = self.domain.ndim if isinstance(self.domain, Grid) else self.domain.shape[1]
        return len(self.counted) * self.pixel**ndim


def sample_source(
    source: Greyscale, pixel: float, region: Region, blur: float = 0
) -> tuple[Grid, Array, Array]:
    """A grid over the source's tissue, with the grey values and the weights on it.

    `outline` counts the tissue and the edge round it; `interior` leaves out that edge, for a
    piece cut from its target; `everything` counts the whole image. The values show no detail
    finer than `blur`.
    """
    low, high = source.grid.bounds() if region == "everything" else (source.low, source.high)
    margin = (_BORDER + 2 * (region == "outline")) * pixel
    origin = source.grid.origin  # at the source's own pixel size, meet its pixels exactly
    low = origin + np.floor((low - margin - origin) / pixel) * pixel
    grid = Grid.regular((np.ceil((high + margin - low) / pixel)[::-1] + 1).tolist(), pixel, low)
    points = grid.points()
    sampler = source.sampler(max(pixel, blur), points[:: max(len(points) // 997, 1)], masked=False)
    values = sampler(points).reshape(grid.shape)
    weights = _weights(source, grid, points, region)
    return grid, values.ravel(), (weights / max(weights.sum(), 1)).astype(np.float32).ravel()


def _weights(source: Greyscale, grid: Grid, points: Array, region: Region) -> Array:
    def on_grid(mask: Array) -> Array:
        shares = interpolate(mask[None].view(np.uint8), source.tissue.grid, points)
        return shares.reshape(grid.shape) > 0.5

    tissue = on_grid(source.tissue.mask)
    in_frame = covers(source.grid, points).reshape(grid.shape)
    # Tissue that runs out of the frame, or that the user masked out, has no true edge.
    unknown = tissue & ~in_frame
    if source.given_mask is not None:
        unknown |= ndimage.binary_opening(on_grid(source.found.mask) & ~tissue)
    else:
        tissue = ndimage.binary_fill_holes(tissue)  # pale white matter may have passed for glass
    if region == "outline":
        counted = ndimage.binary_dilation(tissue & in_frame, iterations=2)
    elif region == "interior":
        counted = ndimage.binary_erosion(tissue, iterations=2)
    else:
        counted, unknown = (
            tissue if source.given_mask is not None else in_frame,
            unknown | ~in_frame,
        )
    if source.ignored is not None:
        unknown |= ndimage.binary_dilation(on_grid(source.ignored))
    if unknown.any():
        counted = counted & ~ndimage.binary_dilation(unknown)
    inner = np.zeros_like(counted)
    inner[(slice(_BORDER, -_BORDER),) * grid.ndim] = True
    return counted & inner
