"""Tissue against a plain surround, by a Gaussian mixture of the colours."""

import warnings

import numpy as np

from histozarr.grids._grid import Array

_COMPONENTS = 6


def unlike_background(values: Array, background: Array, rim: Array) -> Array:
    """Which of the `(channels, …, y, x)` values belong to no component of the surround.

    A component is the surround's if it holds the `background` colour, or if it is commoner on the
    `rim`, a `(y, x)` mask, than within and lies near that colour: wax and ice are rarely even.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    colours = values.reshape(len(values), -1).T.astype(np.float64)
    spread = colours.std(axis=0).max()
    if spread == 0:
        return np.zeros(values.shape[1:], bool)
    colours = (colours - background) / spread
    sample = np.random.default_rng(0).choice(len(colours), min(len(colours), 8000), replace=False)
    mixture = GaussianMixture(_COMPONENTS, reg_covar=1e-3, random_state=0, max_iter=40)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        labels = mixture.fit(colours[sample]).predict(colours).reshape(values.shape[1:])
    on_rim, within = (
        np.bincount(labels[..., part].ravel(), minlength=_COMPONENTS)
        / max(labels[..., part].size, 1)
        for part in (rim, ~rim)
    )
    surround = on_rim > within
    surround[mixture.predict(np.zeros((1, len(values))))] = True
    if surround.all():
        return np.zeros(labels.shape, bool)
    tissue = ~surround[labels]
    # One component may hold the blurred edge between the two, so it is divided by distance.
    distances = np.linalg.norm(colours[:, None] - mixture.means_[surround], axis=2).min(axis=1)
    distances = distances.reshape(labels.shape)
    return tissue & (distances > 0.5 * np.percentile(distances[tissue], 25))
