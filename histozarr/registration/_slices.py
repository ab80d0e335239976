"""Parallel slices of a target as spectra, so that one FFT scores every shift of a template."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

import cachetools
import numpy as np
from scipy import fft

from histozarr.grids._grid import Array, Grid
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._mind import describe, squared_gradient
from histozarr.transforms._base import homogeneous

_SILHOUETTE_WEIGHT = 0.35
_SHARED_BYTES = 300e6


def channels_of(images: Array, tissue: Array, counted: Array, is_cut: bool) -> Array:
    """What is compared, `(c, n, y, x)`: edges' directions, as two channels, and the silhouette.

    A block that `is_cut` has no true silhouette, and so its faint edges must count.
    """
    floor = (0.005 if is_cut else 0.05) * squared_gradient(images, np.flatnonzero(counted))
    m = describe(images, floor, ndim=2)
    edges = [(m[0] + m[1] - m[2] - m[3]) / 2, (m[4] + m[5] - m[6] - m[7]) / 2]
    silhouette = [] if is_cut else [_SILHOUETTE_WEIGHT * (2 * tissue - 1)]
    return np.stack([*edges, *silhouette], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Slices:
    """Slices a pixel apart on a `grid`, with the area of tissue in each. 2D has one slice."""

    grid: Grid
    spectra: Array
    areas: Array

    @classmethod
    def through(
        cls,
        target: Greyscale,
        grid: Grid,
        is_cut: bool,
        taken: Callable[[Array], Array] | None = None,
    ) -> Slices:
        """Sample the target. What is `taken` reads as empty."""
        shape, pixel = (-1, *grid.shape[-2:]), float(grid.spacing[0])
        points = grid.points()
        tissue = target.on_tissue(points)
        values = target.sampler(round(pixel, 9), points[:: max(len(points) // 997, 1)])(points)
        if taken:
            gone = taken(points)
            tissue, values = tissue & ~gone, np.where(gone, target.background, values)
        tissue, values = tissue.reshape(shape), values.reshape(shape)
        channels = channels_of(values, tissue, tissue, is_cut)
        return cls(grid, fft.rfft2(channels), tissue.sum(axis=(1, 2)) * pixel**2)

    def roomy(self, width: float) -> Array:
        """The numbers of the slices with enough tissue for a source of this width."""
        return np.flatnonzero(self.areas >= min(0.3 * width**2, 0.8 * self.areas.max()))

    def points(self, index: Array) -> Array:
        """Where `(N, 3)` slices, rows and columns lie."""
        return self.grid.to_world(index[:, ::-1][:, : self.grid.ndim])

    def scores(self, spectra: Array, template: Array) -> Array:
        """The correlation with a template's middle at each pixel of some of the `spectra`."""
        shape, reach = self.grid.shape[-2:], template.shape[-1] // 2
        padded = np.zeros((len(template), *shape), np.float32)
        padded[:, : template.shape[1], : template.shape[2]] = template
        own = fft.rfft2(np.roll(padded, (-reach, -reach), axis=(1, 2))).conj()
        product = spectra[0] * own[0]
        for channel in range(1, len(own)):
            product += spectra[channel] * own[channel]
        return fft.irfft2(product, shape, overwrite_x=True)


def slicing(frame: Array, low: Array, high: Array, pixel: float, side: int) -> Grid:
    """A grid over a box in a frame's axes, on which a template of this side fits."""
    counts = np.ceil((high - low) / pixel).astype(int) + 1
    counts[:2] = [fft.next_fast_len(max(n, side), real=True) for n in counts[:2]]
    corner = (low + high - (counts - 1) * pixel) / 2
    return Grid(counts[::-1], homogeneous(frame * pixel, frame @ corner))


@cachetools.cached(
    cachetools.LRUCache(_SHARED_BYTES, lambda slices: slices.spectra.nbytes),
    key=lambda target, grid, is_cut: (target.identity, grid, is_cut),
    lock=threading.Lock(),
)
def shared_slices(target: Greyscale, grid: Grid, is_cut: bool) -> Slices:
    """`Slices.through`, kept for the next section or block of the same subject."""
    return Slices.through(target, grid, is_cut)
