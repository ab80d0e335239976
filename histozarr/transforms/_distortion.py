"""How a transform stretches and folds its source."""

import numpy as np

from histozarr.grids._grid import Array


def size_change(jacobians: Array) -> Array:
    """The local ratio of area (or volume), negative where the map is folded over.

    A map that is mirrored as a whole is not folded: signs count from the prevailing one.
    """
    if jacobians.shape[1] == jacobians.shape[2]:
        determinants = np.linalg.det(jacobians)
        return determinants * (1 if np.median(determinants) >= 0 else -1)
    normals = np.cross(jacobians[:, :, 0], jacobians[:, :, 1])
    return np.linalg.norm(normals, axis=1) * np.where(normals @ normals.mean(axis=0) < 0, -1, 1)


def stretches(jacobians: Array) -> Array:
    """The local ratios of length along the principal directions, largest first."""
    return np.linalg.svd(jacobians, compute_uv=False)
