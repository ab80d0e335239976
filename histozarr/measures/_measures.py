"""Distances and overlaps. Lengths are in mm."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid
from histozarr.images._accepting import as_grid
from histozarr.images._image import Image
from histozarr.transforms._base import Transform, as_transform
from histozarr.transforms._distortion import size_change

Contours: TypeAlias = ArrayLike | Sequence[ArrayLike]
Where: TypeAlias = ArrayLike | Image | Grid

_MAX_POINTS = 1_000_000


def median_contour_distance(
    first: Contours, second: Contours, transform: Transform | None = None
) -> float:
    """The median distance from the points of `first` to the lines of `second`.

    Each is an `(N, d)` line of points in order, or a list of such lines. `transform`, if given,
    is applied to `first`.

    Args:
        first, second: the contours, in mm.
        transform: from the space of `first` to that of `second`.

    Returns:
        The distance in mm.

    Raises:
        InputError: if a contour is not an `(N, d)` array.

    >>> median_contour_distance([[1, 2], [5, 2]], [[0, 0], [10, 0]])
    2.0
    """
    points, lines = np.concatenate(_lines(first)), _lines(second)
    points = points if transform is None else as_transform(transform)(points)
    # Cut into short even pieces, the nearest piece is among those with the nearest middles.
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1) for line in lines]
    step = max(float(np.concatenate(lengths).sum()) / (2 * sum(map(len, lines))), 1e-9)
    starts, ends = [], []
    for line, length in zip(lines, lengths, strict=True):
        along = np.append(0, np.cumsum(length))
        cuts = np.union1d(along, np.arange(0, along[-1], step))
        dense = np.column_stack([np.interp(cuts, along, axis) for axis in line.T])
        starts.append(dense)
        ends.append(np.vstack([dense[1:], dense[-1:]]))
    start, edge = np.concatenate(starts), np.concatenate(ends) - np.concatenate(starts)
    _check_alike(points[:1], start[:1])
    near = KDTree(start + edge / 2).query(points, k=list(range(1, min(len(start), 12) + 1)))[1]
    offsets, edge = points[:, None] - start[near], edge[near]
    shares = ((offsets * edge).sum(axis=-1) / ((edge**2).sum(axis=-1) + 1e-300)).clip(0, 1)
    return float(np.median(np.linalg.norm(offsets - shares[..., None] * edge, axis=-1).min(axis=1)))


def landmark_error(transform: Transform, source: ArrayLike, target: ArrayLike) -> Array:
    """The distance from each mapped source point to its target point.

    Args:
        transform: a transform, or a fit.
        source, target: `(N, d)` matching points, in mm.

    Returns:
        `(N,)` distances in mm.

    Raises:
        InputError: if the two lists differ in length.
    """
    mapped, target = as_transform(transform)(source), np.asarray(target, dtype=float)
    _check_alike(mapped, target)
    return np.linalg.norm(mapped - target, axis=-1)


def surface_error(transform: Transform, points: Where, surface: Transform) -> Array:
    """The distance from each mapped point to a true `surface`, wherever on it is nearest.

    Both are 2D → 3D maps. Unlike `landmark_error`, this ignores sliding within the surface.

    Args:
        transform: the fitted map.
        points: `(N, 2)` mm, or an image or grid.
        surface: the true map.

    Returns:
        `(N,)` distances in mm.

    Raises:
        InputError: if the points have another dimension than the transform takes.
    """
    mapped, surface = as_transform(transform)(_points(points)), as_transform(surface)
    return np.linalg.norm(surface(surface.inverse()(mapped)) - mapped, axis=-1)


def dice(first: ArrayLike | Image, second: ArrayLike | Image, label: int | None = None) -> float:
    """Twice the overlap over the summed sizes, of one `label` or of all that is not 0.

    Both must be on one grid. It is NaN if neither has any.

    Args:
        first, second: images or arrays of labels.
        label: the one to compare.

    Returns:
        A number from 0 to 1.

    Raises:
        InputError: if they are on different grids.

    >>> dice([1, 1, 0, 0], [1, 0, 1, 0])
    0.5
    """
    if (
        isinstance(first, Image)
        and isinstance(second, Image)
        and not np.allclose(first.grid.affine, second.grid.affine)
    ):
        raise InputError(
            f"{first.name} and {second.name} are on different grids. Resample one onto the other."
        )
    arrays = [
        side.levels[0].data if isinstance(side, Image) else np.asarray(side)
        for side in (first, second)
    ]
    _check_alike(*arrays)
    ours, theirs = (values != 0 if label is None else values == label for values in arrays)
    total = int(ours.sum() + theirs.sum())
    return 2 * int((ours & theirs).sum()) / total if total else float("nan")


def jacobian_range(transform: Transform, points: Where) -> tuple[float, float]:
    """The least and the greatest local ratio of area (or volume). Below 0, the map folds.

    A map that is mirrored as a whole does not count as folded.

    Args:
        transform: a transform, or a fit.
        points: `(N, d)` mm, or an image or grid.

    Returns:
        The two ratios.

    Raises:
        InputError: if the points have another dimension than the transform takes.
    """
    change = size_change(as_transform(transform).jacobian(_points(points)))
    return float(change.min()), float(change.max())


def inverse_error(transform: Transform, points: Where, inverse: Transform | None = None) -> Array:
    """How far each point ends from where it began, there and back by `inverse` or by its own.

    Args:
        transform: the way there.
        points: `(N, d)` mm, or an image or grid.
        inverse: the way back.

    Returns:
        `(N,)` distances in mm.

    Raises:
        InputError: if the points have another dimension than the transform takes.
    """
    points, transform = _points(points), as_transform(transform)
    back = transform.inverse() if inverse is None else as_transform(inverse)
    return np.linalg.norm(back(transform(points)) - points, axis=-1)


def _points(where: Where) -> Array:
    """Given points, or an image's or grid's pixel centres, thinned to a million."""
    if not (isinstance(where, Image | Grid) or {"x", "y"} <= set(getattr(where, "dims", ()))):
        return np.asarray(where, dtype=float)
    grid = as_grid(where)
    stride = int(np.ceil((grid.size / _MAX_POINTS) ** (1 / grid.ndim)))
    return grid.window((slice(None, None, stride),) * grid.ndim).points()


def _lines(contours: Contours) -> list[Array]:
    several = isinstance(contours, Sequence) and len(contours) > 0 and np.ndim(contours[0]) == 2
    lines = [np.asarray(line, dtype=float) for line in (contours if several else [contours])]  # type: ignore[union-attr]
    if any(line.ndim != 2 or not len(line) for line in lines):
        raise InputError("A contour is an (N, d) array of points, or a list of such arrays.")
    return lines


def _check_alike(first: Array, second: Array) -> None:
    if first.shape != second.shape:
        raise InputError(
            f"Shapes {first.shape} and {second.shape} cannot be compared. They must be equal."
        )
