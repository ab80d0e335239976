"""Prepare a post-mortem MRI: find the brain, and take out the bias field."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid, Window
from histozarr.grids._interpolation import interpolate
from histozarr.grids._lazy import Pixels
from histozarr.images._accepting import as_image
from histozarr.images._image import ArrayPixels, Image, pixels_of
from histozarr.images._resampling import resample
from histozarr.tissue._masks import find_tissue, read_overview

_DEGREE = 3  # of the polynomial that the bias field's logarithm is
_CLASSES = 3
_SAMPLES = 30_000


@dataclass(frozen=True)
class PreparedMri:
    """An MRI without its bias field and 0 outside the brain, that brain's mask, and the field."""

    corrected: Image
    mask: Image
    bias: Image


def prepare_mri(mri: Image, mask: Image | None = None) -> PreparedMri:
    """Find the brain in a scan that shows little else, and even out its brightness. Lazy.

    The field is a cubic polynomial, fitted by EM with a mixture of tissue classes (Van Leemput et
    al. 1999). `mask` replaces the one that is found, as a scan with a skull needs.

    Args:
        mri: the scan.
        mask: non-zero on the brain, in place of what is found.

    Returns:
        The corrected scan, and what was found of it.

    Raises:
        InputError: if it is not a volume.
    """
    mri, mask = as_image(mri, "mri"), None if mask is None else as_image(mask, "mask")
    if mri.ndim != 3:
        raise InputError(f"{mri.name}: is not a volume, so it cannot be prepared as an MRI.")
    values, grid = read_overview(mri)
    if mask is None:
        brain = _brain(values[0], find_tissue(mri).mask)
    else:
        brain = pixels_of(resample(mask, None, grid, interpolation="nearest")).read_all()[0] > 0
    coarse = grid.rescaled(np.array(grid.shape[::-1]) / 24)
    bias = np.exp(_log_bias(values[0], brain & (values[0] > 0), grid, coarse)).astype(np.float32)
    corrected = _Corrected(pixels_of(mri), brain.view(np.uint8), grid, bias, coarse)
    return PreparedMri(
        Image([corrected], name=mri.name),
        Image(
            [ArrayPixels(brain.view(np.uint8), grid)], name=f"brain in {mri.name}", kind="labels"
        ),
        Image([ArrayPixels(bias, coarse)], name=f"bias of {mri.name}"),
    )


def _brain(values: Array, found: Array) -> Array:
    """What was found, out to where the signal halves, without specks of noise or drops of fluid."""
    if not found.any() or found.all():
        return found
    ground, signal = np.median(values[~found]), values[found]
    darker = np.median(signal[signal <= threshold_otsu(signal)])
    if ground < darker:
        found = found & (values > (ground + darker) / 2)
    pieces, _ = ndimage.label(ndimage.binary_opening(found))
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    brain = ndimage.binary_dilation((sizes > 0.01 * sizes.max())[pieces], iterations=2) & found
    holes, _ = ndimage.label(~brain)
    return brain | (np.bincount(holes.ravel()) < 1e-5 * brain.sum())[holes]  # vessels


def _log_bias(values: Array, brain: Array, grid: Grid, coarse: Grid) -> Array:
    index = np.argwhere(ndimage.binary_erosion(brain))
    if len(index) < 1000:
        return np.zeros(coarse.shape)
    index = np.random.default_rng(0).permutation(index)[:_SAMPLES]
    logs, points = np.log(values[tuple(index.T)]), grid.to_world(index[:, ::-1])
    centre, reach = points.mean(axis=0), np.ptp(points, axis=0).max() / 2
    powers = [p for p in itertools.product(range(_DEGREE + 1), repeat=3) if 0 < sum(p) <= _DEGREE]

    def terms(at: Array) -> Array:
        return np.prod(
            (((at - centre) / reach).clip(-1.2, 1.2))[:, None] ** np.array(powers), axis=2
        )

    basis, weights = terms(points), np.zeros(len(powers))
    offset = basis.mean(axis=0)
    basis -= offset
    means = np.percentile(logs, np.linspace(15, 85, _CLASSES))
    variances, shares = np.full(_CLASSES, logs.var() / 8 + 1e-6), np.full(_CLASSES, 1 / _CLASSES)
    for _ in range(30):
        misses = (logs - basis @ weights)[:, None] - means
        belongs = shares * np.exp(-(misses**2) / (2 * variances)) / np.sqrt(variances)
        belongs /= belongs.sum(axis=1, keepdims=True) + 1e-3  # the rest are outliers
        totals = belongs.sum(axis=0) + 1e-9
        means = means + (belongs * misses).sum(axis=0) / totals
        variances, shares = (belongs * misses**2).sum(axis=0) / totals + 1e-5, totals / totals.sum()
        precision = (belongs / variances).sum(axis=1)
        wanted = (belongs / variances * (logs[:, None] - means)).sum(axis=1)
        normal = (basis.T * precision) @ basis + 1e-4 * precision.sum() * np.eye(len(powers))
        weights = np.linalg.solve(normal, basis.T @ wanted)
    return ((terms(coarse.points()) - offset) @ weights).clip(-1, 1).reshape(coarse.shape)


class _Corrected(Pixels):
    def __init__(self, scan: Pixels, brain: Array, grid: Grid, bias: Array, coarse: Grid) -> None:
        super().__init__(scan.grid, 1, np.float32)
        self._scan, self._brain, self._bias = scan, (brain[None], grid), (bias[None], coarse)

    def read(self, window: Window) -> Array:
        values = np.nan_to_num(self._scan.read(window)[:1].astype(np.float32), posinf=0, neginf=0)
        points = self.grid.window(window).points()
        inside = interpolate(*self._brain, points).reshape(values.shape) > 0.5
        return inside * values / interpolate(*self._bias, points).reshape(values.shape)
