"""Tissue against a plain surround, by a Gaussian mixture of the colours."""

import warnings

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq

from histozarr.grids._grid import Array

_COMPONENTS = 6
_NEAR = 0.3  # of the way from the surround to the colour least like it


def unlike_surround(values: Array, rim: Array) -> Array:
    """Which of the `(channels, slices, y, x)` values belong to no component of the surround.

    A component is the surround's if it is commoner on the `rim`, a `(y, x)` mask, than within, or
    lies near one that is: wax and ice are rarely even, and nor is the light.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    colours = values.reshape(len(values), -1).T
    if (spread := colours[::7].std(axis=0).max()) == 0:
        return np.zeros(values.shape[1:], bool)
    colours = np.ascontiguousarray(colours / spread, np.float32)
    # The rarest colours are added, so that a small sample gets components too.
    drawn = np.random.default_rng(0).choice(colours, 100_000)
    rare = np.argsort(-np.linalg.norm(drawn - np.median(drawn, axis=0), axis=1))[:1000]
    sample = np.vstack([drawn[:3000], drawn[rare[::2]]])
    mixture = GaussianMixture(_COMPONENTS, covariance_type="tied", reg_covar=1e-3, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        means = mixture.fit(sample).means_.astype(np.float32)
    labels = vq(colours, means, check_finite=False)[0].reshape(values.shape[1:])
    on_rim, within = (
        np.bincount(labels[..., part].ravel(), minlength=_COMPONENTS)
        / max(labels[..., part].size, 1)
        for part in (rim, ~rim)
    )
    surround = (on_rim > within) | (on_rim == on_rim.max())
    distances = vq(means, means[surround])[1]
    surround |= distances < _NEAR * distances.max()
    # One component may hold the blurred edge between the two, so that is divided by distance.
    own = vq(colours, means[surround], check_finite=False)[1].reshape(labels.shape)
    tissue = ~surround[labels]
    if not tissue.any():
        return tissue
    tissue &= own > 0.5 * np.percentile(own[tissue][::7], 25)
    return tissue | _pale_insides(tissue, values / spread, 0.1 * distances.max())


def _pale_insides(tissue: Array, colours: Array, tolerance: float) -> Array:
    """Holes that are not of the colour of the surround near by: white matter, and no ventricles."""
    within_slices = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])
    holes, count = ndimage.label(~tissue, within_slices)
    is_hole = np.ones(count + 1, bool)
    is_hole[[0, *holes[:, [0, -1]].ravel(), *holes[:, :, [0, -1]].ravel()]] = False
    outside = colours[:, ~tissue & ~is_hole[holes]]
    if not (is_hole.any() and outside.size):
        return np.zeros_like(tissue)
    sizes = np.bincount(holes.ravel()).clip(1)
    means = np.array([np.bincount(holes.ravel(), channel.ravel()) / sizes for channel in colours]).T
    samples = outside[:, :: outside.shape[1] // 500 + 1].T
    distances = np.linalg.norm(means[:, None] - samples, axis=2)
    return (is_hole & (np.percentile(distances, 25, axis=1) > tolerance))[holes]
