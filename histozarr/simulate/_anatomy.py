"""A brain that can be sampled anywhere: the ICBM152 template, made lopsided and detailed."""

import functools
import importlib.util
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array

_TILE = 101  # voxels of fine noise, repeated; a prime, so that it shares no period with anything
FINE = 0.5  # mm


class Composition(NamedTuple):
    """Shares from 0 to 1 at some points."""

    brain: Array
    white: Array
    vessel: Array
    myelin: Array


@functools.cache
def _template() -> tuple[Array, Array, Array]:
    """Grey and white matter, cropped to the brain, and the world position of the first voxel."""
    # Found without importing nilearn, which takes seconds.
    spec = importlib.util.find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    folder = Path(spec.origin).parent / "datasets" / "data"
    grey, white = (
        nibabel.load(folder / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")
        for name in ("gm", "wm")
    )
    box = np.s_[18:179, 18:215, 0:163]
    maps = [np.asarray(volume.dataobj, np.float32) for volume in (grey, white)]
    grey_share, white_share = (np.pad(m[box] / m.max(), [(0, 0), (0, 0), (6, 0)]) for m in maps)
    return grey_share, white_share, grey.affine[:3, 3] + [18, 18, -6]


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], sigma: float) -> Array:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return noise / noise.std()


def _stretched(coarse: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation to `shape`, corner to corner, one axis at a time."""
    for axis, count in enumerate(shape):
        position = np.linspace(0, coarse.shape[axis] - 1, count, dtype=np.float32)
        low = np.minimum(position.astype(int), coarse.shape[axis] - 2)
        share = (position - low).astype(np.float32).reshape(-1, *[1] * (coarse.ndim - axis - 1))
        coarse = coarse.take(low, axis) * (1 - share) + coarse.take(low + 1, axis) * share
    return coarse


class Anatomy:
    """One subject's brain, in RAS world mm. Arrays are indexed x, y, z."""

    def __init__(self, seed: int, demyelination: float = 0.0) -> None:
        rng = np.random.default_rng([seed, 0])
        grey, white, self.origin = _template()
        shape = grey.shape

        def noise(step: int, sigma: float) -> Array:
            return _stretched(_smooth_noise(rng, tuple(n // step + 2 for n in shape), sigma), shape)

        # The template's halves are mirror images; a random warp gives each its own gyri.
        # It leaves the midline nearly straight, as the falx does.
        index = np.indices(shape, np.float32)
        lateral = np.tanh(np.abs(index[0] + np.float32(self.origin[0])) / 25)
        for axis in range(3):
            index[axis] += (1.3 * noise(8, 1.6) + 0.8 * noise(3, 1.3)) * (
                lateral if axis == 0 else 1
            )
        self._brain = ndimage.map_coordinates(grey + white, index, order=1)
        self._white = ndimage.map_coordinates(white, index, order=1)
        self._myelin = (
            0.8 + 0.08 * noise(3, 1.5) - demyelination * noise(6, 1.5).clip(0, 2) / 2
        ).clip(0.1, 1)
        tile = (_TILE,) * 3
        self._grain = _smooth_noise(rng, tile, 2.4)
        # Two noise fields vanish together along curves, which serve as vessels.
        self._vessels = np.hypot(_smooth_noise(rng, tile, 5), _smooth_noise(rng, tile, 5))

    @property
    def shape(self) -> tuple[int, ...]:
        """The extent in 1 mm voxels."""
        return self._brain.shape

    def at(self, points: Array) -> Composition:
        """The tissue at `(..., 3)` world points."""
        index = np.moveaxis(points - self.origin, -1, 0)
        broad = [
            ndimage.map_coordinates(v, index, order=1)
            for v in (self._brain, self._white, self._myelin)
        ]
        wrapped = index / FINE % _TILE
        fine = [
            ndimage.map_coordinates(np.pad(v, (0, 1), "wrap"), wrapped, order=1)
            for v in (self._grain, self._vessels)
        ]
        return _compose([*broad, *fine], softness=0.025)

    def fine_planes(self, first: int, count: int) -> Composition:
        """The tissue on a 0.5 mm grid, from the 1 mm plane x = `first` to `count` planes on.

        Edges are softer than in `at`, as a voxel's average is.
        """
        part = slice(first, first + count + 1)
        shape = tuple(2 * n - 1 for n in self._brain[part].shape)
        broad = [_stretched(v[part], shape) for v in (self._brain, self._white, self._myelin)]
        tiled = np.ix_(
            *(
                (np.arange(n) + start) % _TILE
                for n, start in zip(shape, (2 * first, 0, 0), strict=True)
            )
        )
        return _compose([*broad, self._grain[tiled], self._vessels[tiled]], softness=0.06)

    @functools.cached_property
    def _slopes(self) -> tuple[Array, ...]:
        return tuple(np.gradient(ndimage.gaussian_filter(self._white, 2.5)))

    def depths(self) -> Array:
        """On the 1 mm grid: from 0 at the pia to 1 at the white matter and on to 2; NaN outside."""
        brain, white = self._brain > 0.68, self._white > 0.42
        below, above, within = map(ndimage.distance_transform_edt, (brain, ~white, white))
        cortex = (below - 0.5) / np.maximum(below + above - 1, 1)
        return np.where(white, np.minimum(1 + within / 4, 2), np.where(brain, cortex, np.nan))

    def fibres(self, points: Array) -> Array:
        """Unit vectors that run along the white matter's surface, as fibres under a cortex do."""
        index = np.moveaxis(points - self.origin, -1, 0)
        normals = np.stack([ndimage.map_coordinates(g, index, order=1) for g in self._slopes], -1)
        along = np.cross(normals + np.array([1e-3, 0, 0]), [0, 1, 0.2])
        return along / np.linalg.norm(along, axis=-1, keepdims=True)


def _compose(fields: list[Array], softness: float) -> Composition:
    brain, white, myelin, grain, vessels = fields

    def step(level: Array, width: float) -> Array:
        return 0.5 + 0.5 * np.tanh(level / (2 * width))

    return Composition(
        brain=step(brain + 0.035 * grain - 0.68, softness),
        white=step(white + 0.07 * grain - 0.42, softness),
        vessel=step(0.13 - vessels, softness * 0.6),
        myelin=myelin + 0.04 * grain,
    )
