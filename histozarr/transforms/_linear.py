"""Translation, scale, rotation, affine and embedding."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.grids._grid import Array, frozen
from histozarr.transforms._base import Linear, homogeneous


class Affine(Linear):
    """Any linear map and shift, from a homogeneous matrix: 3×3, 4×4, or 4×3 for 2D → 3D.

    Its parameters are the matrix's rows but the last.
    """

    _stored_as = "affine"

    def __init__(self, matrix: ArrayLike) -> None:
        matrix = np.asarray(matrix, dtype=float)
        if matrix.ndim != 2 or not set(matrix.shape) <= {3, 4} or not np.isfinite(matrix).all():
            raise InputError(f"An affine needs a finite matrix with sides of 3 or 4:\n{matrix}")
        if abs(matrix[-1, -1] - 1) + np.abs(matrix[-1, :-1]).sum() > 1e-6:
            raise InputError(f"An affine's last row must be 0, …, 0, 1, not {matrix[-1]}.")
        super().__init__(homogeneous(matrix[:-1, :-1], matrix[:-1, -1]))

    @classmethod
    def identity(cls, ndim: int) -> Self:
        """The map that moves nothing."""
        return cls(np.eye(ndim + 1))

    @property
    def parameters(self) -> Array:
        return self.matrix[:-1].ravel()

    def with_parameters(self, parameters: ArrayLike) -> Self:
        rows = np.reshape(parameters, (self.target_ndim, -1))
        return type(self)(np.vstack([rows, self.matrix[-1:]]))

    def _matrix_derivatives(self) -> Array:
        return np.eye(self.parameters.size, self.matrix.size).reshape(-1, *self.matrix.shape)

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self.matrix}


class Translation(Linear):
    """`x + offset`."""

    _stored_as = "translation"

    def __init__(self, offset: ArrayLike) -> None:
        self._offset = _point(offset, "A translation's offset")
        super().__init__(homogeneous(np.eye(len(self._offset)), self._offset))

    @property
    def parameters(self) -> Array:
        return self._offset

    def with_parameters(self, parameters: ArrayLike) -> Self:
        return type(self)(parameters)

    def inverse(self) -> Translation:
        return Translation(-self._offset)

    def _matrix_derivatives(self) -> Array:
        derivatives = np.zeros((self.source_ndim, *self.matrix.shape))
        derivatives[:, :-1, -1] = np.eye(self.source_ndim)
        return derivatives

    def _arguments(self) -> dict[str, Any]:
        return {"offset": self._offset}


class Scale(Linear):
    """`centre + factors · (x − centre)`: a factor for each axis, or one for all.

    A single factor needs `centre` to tell 2D from 3D. A negative factor mirrors.
    """

    _stored_as = "scale"

    def __init__(self, factors: ArrayLike, centre: ArrayLike | None = None) -> None:
        self._factors = frozen(np.atleast_1d(factors))
        count = len(self._factors)
        self._centre = _point(np.zeros(max(count, 2)) if centre is None else centre, "A centre")
        if count not in (1, len(self._centre)):
            raise InputError(f"A scale needs 1 or {len(self._centre)} factors, not {count}.")
        super().__init__(_about(self._centre, np.eye(len(self._centre)) * self._factors))

    @property
    def parameters(self) -> Array:
        return self._factors

    def with_parameters(self, parameters: ArrayLike) -> Self:
        return type(self)(parameters, self._centre)

    def _arguments(self) -> dict[str, Any]:
        return {"factors": self._factors, "centre": self._centre}


class Rotation(Linear):
    """A turn about `centre`, in degrees.

    In 2D, one angle, from x towards y. In 3D, a rotation vector: the axis, times the angle.

    >>> Rotation(90)([[1, 0]]).round(9).tolist()
    [[0.0, 1.0]]
    """

    _stored_as = "rotation"

    def __init__(self, degrees: ArrayLike, centre: ArrayLike | None = None) -> None:
        self._degrees = frozen(np.atleast_1d(degrees))
        ndim = {(1,): 2, (3,): 3}.get(self._degrees.shape, 0)
        if not ndim or (centre is not None and np.shape(centre) != (ndim,)):
            raise InputError("A rotation needs one angle and a 2D centre, or three and a 3D one.")
        self._centre = _point(np.zeros(ndim) if centre is None else centre, "A centre")
        x, y, z = self._degrees.tolist() if ndim == 3 else (0.0, 0.0, float(self._degrees[0]))
        super().__init__(_about(self._centre, _rodrigues(x, y, z)[:ndim, :ndim]))

    @property
    def parameters(self) -> Array:
        return self._degrees

    def with_parameters(self, parameters: ArrayLike) -> Self:
        return type(self)(parameters, self._centre)

    def inverse(self) -> Rotation:
        return Rotation(-self._degrees, self._centre)

    def _arguments(self) -> dict[str, Any]:
        return {"degrees": self._degrees, "centre": self._centre}


class Embedding(Linear):
    """`(x, y) → (x, y, 0)`."""

    _stored_as = "embedding"

    def __init__(self) -> None:
        super().__init__(homogeneous(np.eye(3, 2), 0))

    def _arguments(self) -> dict[str, Any]:
        return {}


def nearest_affine(source: Array, target: Array) -> Affine:
    """The affine that takes one set of points closest to another, by least squares."""
    centre = source.mean(axis=0)
    linear = np.linalg.lstsq(source - centre, target - target.mean(axis=0), rcond=None)[0].T
    return Affine(homogeneous(linear, target.mean(axis=0) - linear @ centre))


def _point(values: ArrayLike, what: str) -> Array:
    point = frozen(values)
    if point.shape not in ((2,), (3,)) or not math.isfinite(point.sum()):
        raise InputError(f"{what} must be 2 or 3 finite numbers, not {values!r}.")
    return point


def _about(centre: Array, linear: Array) -> Array:
    return homogeneous(linear, centre - linear @ centre)


def _rodrigues(x: float, y: float, z: float) -> Array:
    # Written out because searches build thousands, and SciPy's class costs ten times as much.
    length = math.hypot(x, y, z)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / (length or 1)
    angle = math.radians(length)
    return np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * (cross @ cross)
