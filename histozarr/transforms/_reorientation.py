"""Carry directions from a transform's target back into its source's frame."""

import numpy as np

from histozarr.grids._grid import Array


def pull_vectors(vectors: Array, jacobians: Array) -> Array:
    """`(N, 3)` vectors turned as a fibre in the tissue would be, `J⁻¹ v`, at their own length."""
    return _unit(_apply(_inverse_frames(jacobians), vectors)) * np.linalg.norm(
        vectors, axis=1, keepdims=True
    )


def pull_tensors(tensors: Array, jacobians: Array) -> Array:
    """`(N, 3, 3)` tensors, by preservation of principal direction (Alexander et al. 2001).

    The first eigenvector turns as a vector does, the second stays in their common plane, and
    the eigenvalues are kept.
    """
    strengths, axes = np.linalg.eigh(tensors)
    back = _inverse_frames(jacobians)
    first = _unit(_apply(back, axes[:, :, 2]))
    third = _unit(np.cross(first, _apply(back, axes[:, :, 1])))
    turned = np.stack([third, np.cross(third, first), first], axis=-1)
    return (turned * strengths[:, None]) @ turned.swapaxes(1, 2)


def _inverse_frames(jacobians: Array) -> Array:
    """Inverse Jacobians, up to a positive factor.

    A section's third axis is the cross product of its x and y, stretched as they are on average.
    """
    if jacobians.shape[1] == 2:
        jacobians = np.pad(jacobians, [(0, 0), (0, 1), (0, 0)])
    x, y = jacobians[:, :, 0], jacobians[:, :, 1]
    normal = np.cross(x, y)
    if jacobians.shape[2] == 3:
        z = jacobians[:, :, 2]
    else:
        z = normal / (np.sqrt(np.linalg.norm(normal, axis=1, keepdims=True)) + 1e-30)
    adjugate = np.stack([np.cross(y, z), np.cross(z, x), normal], axis=1)
    return adjugate * np.sign(np.einsum("ni,ni->n", normal, z))[:, None, None]


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
