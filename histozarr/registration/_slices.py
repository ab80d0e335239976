"""Parallel slices of a target as spectra, so that one FFT scores every shift of a template."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

import cachetools
import numpy as np
from scipy import fft, ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._mind import describe, squared_gradient
from histozarr.transforms._base import homogeneous

_SILHOUETTE_WEIGHT = 0.35
_SHADING_WEIGHT = 0.3
_SHADING_SCALE = 4  # pixels: broader changes of brightness are the coil's or the stain's
_SHARED_BYTES = 300e6


def channels_of(images: Array, tissue: Array, counted: Array, known: Array | None) -> Array:
    """What is compared, `(3, n, y, x)`: the direction of edges, as two channels, and a third.

    That is the silhouette or, for tissue with a cut outline, its shading wherever it is `known`.
    """
    # A cut piece has no strong outline, so its faint edges must count.
    floor = (0.05 if known is None else 0.005) * squared_gradient(images, np.flatnonzero(counted))
    m = describe(images, floor, ndim=2)
    third = _SILHOUETTE_WEIGHT * (2 * tissue - 1) if known is None else _shading(images, known)
    edges = [(m[0] + m[1] - m[2] - m[3]) / 2, (m[4] + m[5] - m[6] - m[7]) / 2]
    return np.stack([*edges, third], dtype=np.float32)


def _shading(images: Array, known: Array) -> Array:
    def local_mean(values: Array, scale: float) -> Array:
        sums, shares = (
            ndimage.gaussian_filter(each, (0, scale, scale), output=np.float32, truncate=2.5)
            for each in (values * known, known.astype(np.float32))
        )
        return sums / (shares + 1e-6)

    detail = (images - local_mean(images, _SHADING_SCALE)) * known
    power = local_mean(detail**2, 1.6 * _SHADING_SCALE) + 0.1 * np.mean(detail[known] ** 2)
    return _SHADING_WEIGHT * detail / np.sqrt(power + 1e-30)


@dataclass(frozen=True, eq=False)
class Slices:
    """Slices a pixel apart on a `grid`, with the area of tissue in each. 2D has one slice."""

    grid: Grid
    spectra: Array
    areas: Array
    is_cut: bool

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
        channels = channels_of(values, tissue, tissue, np.ones_like(tissue) if is_cut else None)
        return cls(grid, fft.rfft2(channels), tissue.sum(axis=(1, 2)) * pixel**2, is_cut)

    def roomy(self, width: float) -> Array:
        """The numbers of the slices with enough tissue for a source of this width."""
        return np.flatnonzero(self.areas >= min(0.3 * width**2, 0.8 * self.areas.max()))

    def points(self, index: Array) -> Array:
        """Where `(N, 3)` slices, rows and columns lie."""
        return self.grid.to_world(index[:, ::-1][:, : self.grid.ndim])

    def scores(self, spectra: Array, template: Array) -> Array:
        """The correlation with a template's middle at each pixel of some of the `spectra`."""
        shape, reach = self.grid.shape[-2:], template.shape[-1] // 2
        padded = np.zeros((3, *shape), np.float32)
        padded[:, : template.shape[1], : template.shape[2]] = template
        own = fft.rfft2(np.roll(padded, (-reach, -reach), axis=(1, 2))).conj()
        edges, third = spectra[0] * own[0], spectra[2] * own[2]
        edges += spectra[1] * own[1]
        if not self.is_cut:
            edges += third
            return fft.irfft2(edges, shape, overwrite_x=True)
        scores = fft.irfft2(edges, shape, overwrite_x=True)
        scores += np.abs(fft.irfft2(third, shape, overwrite_x=True))  # either contrast
        return scores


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
