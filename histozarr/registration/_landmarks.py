"""Corresponding points, as a cost and as a start."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.registration._costs import Cost, Reading, Term
from histozarr.registration._pair import Pair
from histozarr.transforms._base import homogeneous
from histozarr.transforms._linear import Affine


class Landmarks(Cost):
    """The mean squared distance, in units of `tolerance`, between mapped and target points."""

    def __init__(self, source: ArrayLike, target: ArrayLike, tolerance: float = 1.0) -> None:
        self.source, self.target = np.array(source, dtype=float), np.array(target, dtype=float)
        self.tolerance = tolerance
        if not (
            self.source.ndim == self.target.ndim == 2 and 0 < len(self.source) == len(self.target)
        ):
            raise InputError(
                f"landmarks: need as many source points as target points, as (N, d) arrays; "
                f"got {self.source.shape} and {self.target.shape}."
            )
        if not np.isfinite(self.source.sum() + self.target.sum()):
            raise InputError("landmarks: some coordinates are not finite. Remove those points.")

    def bind(self, pair: Pair, start: Callable[[], Array]) -> Term:
        count, ndim = self.target.shape
        stiffness = 2 / (count * self.tolerance**2)
        A = np.tile(stiffness * np.eye(ndim, dtype=np.float32), (count, 1, 1))

        def read(mapped: Array) -> Reading:
            misses = mapped - self.target
            b = (stiffness * misses).astype(np.float32)
            return Reading(float(stiffness / 2 * (misses**2).sum()), lambda: (A, b))

        return Term(self.source, read)


def similarity_between(source: Array, target: Array, mirrored: bool = False) -> Affine:
    """The turn, scale and shift that best take one set of points to another (Umeyama 1991).

    2D points are taken to lie in the plane z = 0 of a 3D target.
    """
    ndim = target.shape[1]
    source = np.pad(source, [(0, 0), (0, ndim - source.shape[1])])
    from_centre, to_centre = source - source.mean(axis=0), target - target.mean(axis=0)
    left, strengths, right = np.linalg.svd(to_centre.T @ from_centre)
    signs = np.ones(ndim)
    signs[-1] = np.sign(np.linalg.det(left @ right)) * (-1 if mirrored else 1)
    linear = (left * signs) @ right * (strengths @ signs) / (from_centre**2).sum()
    return Affine(homogeneous(linear, target.mean(axis=0) - linear @ source.mean(axis=0)))
